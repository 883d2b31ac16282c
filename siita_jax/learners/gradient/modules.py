"""Parameters that hold more than floats, as an equinox module holds its activation functions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A leaf that is no array, and so cannot pass through `jit` by itself."""

    value: Any

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.value(*arguments, **keywords)


def wrapped(params: Any) -> Any:
    def wrap(leaf: Any) -> Any:
        return jnp.asarray(leaf) if isinstance(leaf, jax.Array | np.ndarray | np.generic) else Static(leaf)

    # A bare float in a dict or a tuple is a parameter; in a module it is a setting, such as a dropout rate.
    nodes = jax.tree.leaves(params, lambda node: not isinstance(node, dict | list | tuple))
    if all(jax.tree_util.all_leaves([node]) for node in nodes):
        params = jax.tree.map(lambda leaf: jnp.asarray(leaf, float) if isinstance(leaf, float) else leaf, params)
    return jax.tree.map(wrap, params)


def unwrapped(params: Any) -> Any:
    def is_static(node: Any) -> bool:
        return isinstance(node, Static)

    return jax.tree.map(lambda node: node.value if is_static(node) else node, params, is_leaf=is_static)


def trained(params: Any) -> Any:
    """With None for each array that has no gradient."""
    return jax.tree.map(lambda leaf: leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else None, params)


def merged(floats: Any, params: Any) -> Any:
    """`params`, with these values for its `trained` part."""
    return jax.tree.map(lambda new, old: old if new is None else new, floats, params, is_leaf=lambda node: node is None)
