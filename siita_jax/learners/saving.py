"""Any learner's state as a file of plain arrays, from which a run resumes exactly."""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from siita_jax.backend.loops import is_key
from siita_jax.errors import InputError
from siita_jax.files import atomic_write
from siita_jax.learners.base import State
from siita_jax.learners.layout import Layout

_MANIFEST, _FORMAT = "manifest", 1


def _is_layout(node: Any) -> bool:
    return isinstance(node, Layout)


def _layouts(state: State) -> list[Layout]:
    return list(filter(_is_layout, jax.tree.leaves(state, _is_layout)))


def _named(state: State) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def save_state(path: str | Path, state: State) -> None:
    """Write a learner's state to an .npz file, atomically and without pickle.

    Such a file is a checkpoint for one version of the code. Only `Model.save` writes files that later versions must
    open.

    Args:
      path: the file to write.
      state: the state of any learner.
    """
    arrays = {name: np.asarray(jax.random.key_data(a) if is_key(a) else a) for name, a in _named(state).items()}
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise InputError(f"The state's {name} is no array of numbers, so it cannot be saved.")
    manifest = {
        "format": _FORMAT,
        "types": {name: array.dtype.name for name, array in arrays.items()},
        "layouts": [(layout.capacity, layout.widths) for layout in _layouts(state)],
    }
    members: Any = {str(n): array for n, array in enumerate(arrays.values())} | {_MANIFEST: json.dumps(manifest)}
    with atomic_write(path) as file:
        np.savez(file, **members)


def load_state(path: str | Path, like: State) -> State:
    """Read a state that `save_state` wrote.

    Args:
      path: the file.
      like: any state of the same learner, such as a fresh one.

    Returns:
      The saved state. It keeps its own sizes, even if it had grown beyond those of `like`.
    """
    try:
        with np.load(Path(path).expanduser(), allow_pickle=False) as file:
            manifest = json.loads(str(file[_MANIFEST]))
            arrays = {name: file[str(n)].view(kind) for n, (name, kind) in enumerate(manifest["types"].items())}
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a whole file from `save_state`: {error}.") from None
    if manifest["format"] > _FORMAT:
        raise InputError(f"{path} was written by a later version. Upgrade siita-jax.")
    expected, sizes = _named(like), [tuple(map(tuple, pair)) for pair in manifest["layouts"]]
    for name in sorted(expected.keys() ^ arrays.keys()):
        raise InputError(f"{path} is the state of another learner: only one of the two has {name}.")
    has_grown = sizes != [(layout.capacity, layout.widths) for layout in _layouts(like)]

    def restored(name: str, own: Any) -> Any:
        if is_key(own):
            return jax.random.wrap_key_data(arrays[name], impl=jax.random.key_impl(own))
        found, wanted = arrays[name].shape, np.shape(own)
        if len(found) != len(wanted) or (found[1:] != wanted[1:] and not has_grown):
            raise InputError(f"{path} is the state of another learner: its {name} has shape {found}, not {wanted}.")
        if (array := jax.device_put(arrays[name])).dtype != arrays[name].dtype and hasattr(own, "dtype"):
            raise InputError(f"{path} holds {arrays[name].dtype} numbers. Turn on JAX's 64-bit mode to keep them.")
        return array

    def resized(node: Any) -> Any:
        return (
            dataclasses.replace(node, **dict(zip(("capacity", "widths"), sizes.pop(0)))) if _is_layout(node) else node
        )

    leaves = [restored(name, own) for name, own in expected.items()]
    return jax.tree.map(resized, jax.tree.unflatten(jax.tree.structure(like), leaves), is_leaf=_is_layout)
