"""Complete sparse tensors that keep growing, with side information.

`__init__.pyi` lists the whole public interface, for editors and for this file. The names load on first use, so that
`siita --help` need not import JAX.
"""

import concurrent.futures.thread  # noqa: F401  Python refuses its first import once the main thread has ended.

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
