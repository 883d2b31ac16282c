"""The names under which a state's arrays are saved.

Each family has a table from its state's types to the saved names of their fields, in the fields' order. The names
are part of the model file's format, and stay as they are when a field is renamed. A field named "." adds nothing to
the path of what it holds, so fields can be grouped without a change to the format.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from siita_jax.algebra.keyed import Keyed
from siita_jax.algebra.moments import Moments
from siita_jax.algebra.regression import Line
from siita_jax.learners.layout import Layout

Members = Mapping[type, str]
_SHARED: Members = {
    Keyed: "keys rows count",
    Layout: "shape steps",
    Line: "intercept slopes variance slope_variance",
    Moments: "weight mean variance carry",
}
_OPTIMIZER_NAMES = {"count": "steps", "mu": "first_moment", "nu": "second_moment", "sum_of_squares": "squares"}


def without_optax_names(path: str) -> str:
    """optax may change the nesting and the fields of its states."""
    match = re.fullmatch(r"opt_state/(?:.*/)?(count|mu|nu|sum_of_squares)(/.*)?", path)
    return f"optimizer/{_OPTIMIZER_NAMES[match[1]]}{match[2] or ''}" if match else path


def _paths(node: Any, members: Members, path: tuple[str, ...]) -> Iterator[str]:
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if children and children[0][1] is node:
        yield "/".join(path)
        return
    if type(node) in members:
        names = members[type(node)].split()
    elif node is None or type(node) in (tuple, list, dict) or type(node).__module__.startswith("optax"):
        names = [jax.tree_util.keystr(key, simple=True) for key, _ in children]
    else:
        raise NotImplementedError(f"{type(node).__name__} is part of a state, but its estimator's `members` lack it.")
    for name, (_, child) in zip(names, children, strict=True):
        yield from _paths(child, members, path if name == "." else (*path, name))


def named_leaves(state: Any, members: Members | None) -> dict[str, Any]:
    """The state's arrays in their order, each under its saved path. Without `members`, that is its path in Python."""
    if members is None:
        return {
            jax.tree_util.keystr(at, simple=True, separator="/"): leaf for at, leaf in jax.tree.leaves_with_path(state)
        }
    paths = map(without_optax_names, _paths(state, {**_SHARED, **members}, ()))
    return dict(zip(paths, jax.tree.leaves(state), strict=True))
