"""Recognising scipy's sparse arrays without importing them, which takes a tenth of a command's start."""

import sys
from typing import Any


def is_sparse(array: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(array)
