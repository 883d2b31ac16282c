"""Tensors in files: .npy, .npz, .mat, Matrix Market, and a .tns that declares its sizes. Nothing is ever unpickled."""

import dataclasses
import functools
import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import polars as pl
import scipy

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.tables.cells.sources import File, Files, readable
from siita_jax.tables.cells.tensors import Tensor, as_tensor, checked_shape, is_tensor, of_dense, of_stored
from siita_jax.tables.reading import Reading

_MAT_HEADER, _MAT_COMPRESSED = 128, 15
_TALL = 5  # A matrix with this many rows per column, and indices in its first columns, looks like a list of cells.
_NO_NUMBERS = ("string", "datetime", "duration", "categorical")  # MATLAB's classes.
_STORED = (("subs", "vals", "size", 1), ("indices", "values", "shape", 0), ("coords", "data", "shape", 0))


def _npy(content: bytes, name: object) -> np.ndarray:
    file = io.BytesIO(content)
    try:
        version = np.lib.format.read_magic(file)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        )(file)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which could run code. Save an array of numbers")
        if math.prod(shape) * dtype.itemsize > len(content):
            raise ValueError("it ends early")
        return np.load(io.BytesIO(content), allow_pickle=False)
    except ValueError as error:
        raise InputError(f"Could not read {name}: {error}.") from None


def _npz(file: File) -> dict[str, Any]:
    with zipfile.ZipFile(file.path) as archive:
        file.check_unpacked(sum(member.file_size for member in archive.infolist()))
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    if not {"data", "shape"} < members.keys() or {"format", "indptr"}.isdisjoint(members):
        return members
    arrays = {name: _npy(content, f"{file}/{name}") for name, content in members.items()}
    checked_shape(arrays["shape"])
    if "fill_value" in arrays:  # pydata's.
        return arrays if "coords" in arrays else _gcxs_as_coo(arrays)
    matrix = scipy.sparse.load_npz(file.path)
    getattr(matrix, "check_format", int)()
    return {"matrix": matrix}


def _gcxs_as_coo(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """GCXS is a CSR matrix whose rows run through the compressed modes, and whose columns through the others."""
    shape, compressed, starts = arrays["shape"], arrays["compressed_axes"].tolist(), arrays["indptr"]
    order = [*compressed, *(mode for mode in range(len(shape)) if mode not in compressed)]
    rows = np.unravel_index(np.arange(len(starts) - 1).repeat(np.diff(starts)), shape[compressed])
    coords = np.array([*rows, *np.unravel_index(arrays["indices"], shape[order[len(compressed) :]])])
    return {"coords": coords[np.argsort(order)], **{name: arrays[name] for name in ("data", "shape", "fill_value")}}


def _matrix_market(content: bytes) -> Any:
    *shape, entries, _, _, _ = scipy.io.mminfo(io.BytesIO(content))
    checked_shape(shape)
    if entries > 2 * len(content):  # A symmetric matrix lists only half of them.
        raise ValueError(f"it declares {entries:,} entries, but ends early")
    return scipy.io.mmread(io.BytesIO(content))


def _mat(file: File, content: bytes) -> dict[str, Any]:
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{file} is a MATLAB 7.3 file, which is HDF5. Save it with save(…, '-v7').")
    at, total, order = _MAT_HEADER, 0, "<" if content[_MAT_HEADER - 2 : _MAT_HEADER] == b"IM" else ">"
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        packed, unpacker = content[at + 8 : at + 8 + size] * (kind == _MAT_COMPRESSED), zlib.decompressobj()
        while packed and not unpacker.eof:
            file.check_unpacked(total := total + len(unpacker.decompress(packed, 2**23)))
            packed = unpacker.unconsumed_tail
        at += 8 + size
    try:
        return {n: v for n, v in scipy.io.loadmat(io.BytesIO(content)).items() if not n.startswith("__")}
    except (ValueError, TypeError, IndexError, scipy.io.matlab.MatReadError) as error:
        raise InputError(f"Could not read {file}: {error}.") from None


def _by_entry(indices: np.ndarray, name: str, order: int, file: File) -> np.ndarray:
    """With a row for each entry. `coords` always has one for each mode, and `indices` does in PyTorch."""
    if name == "indices" and indices.shape == (order, order) and (indices != indices.T).any():
        raise InputError(
            f"{file} has as many entries as modes, so a row of `indices` may be either. Store them with a row for each "
            "mode as `coords`, and the values as `data`."
        )
    return indices.T if name == "coords" or (name == "indices" and indices.shape[:1] == (order,)) else indices


def _refuse_object(file: File, name: str, kind: str) -> NoReturn:
    raise InputError(
        f'{file}: "{name}" is a MATLAB object of class {kind}, which only MATLAB can read. Save it as a struct: '
        f"{name} = struct({name})."
    )


def _variables(found: Mapping[str, Any], file: File, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each is made on use. A struct's fields are named like data.tensor, unless they make up a sparse tensor."""

    def array(name: str) -> Any:
        return _npy(found[name], f"{file}/{name}") if isinstance(found[name], bytes) else found[name]

    for indices, values, shape, first in _STORED:
        if {indices, values, shape} <= found.keys():
            sizes, fill = array(shape).ravel(), array("fill_value") if "fill_value" in found else 0
            cells = _by_entry(np.asarray(array(indices)), indices, len(sizes), file)
            tensor = of_stored(sizes, cells.astype(float) - first, array(values), fill=fill)
            yield path.rstrip("."), lambda tensor=tensor: tensor
            return
    for name, value in found.items():
        if isinstance(value, scipy.io.matlab.MatlabOpaque):
            own, kind = (value[field].item().decode() for field in ("s0", "s2"))
            if kind not in _NO_NUMBERS:
                own = path + (own or name)
                yield own, functools.partial(_refuse_object, file, own, kind)
        elif (fields := getattr(getattr(value, "dtype", None), "names", None)) and value.size == 1:
            yield from _variables({field: value[field].item() for field in fields}, file, f"{path}{name}.")
        elif isinstance(value, bytes) or (value.dtype.kind in "biufc" and math.prod(value.shape) > 1):
            yield path + name, lambda name=name: array(name)


def _chosen(found: Mapping[str, Any], file: File, variable: str | None) -> Any:
    named = dict(_variables(found, file))
    matches = [name for name in named if variable in (None, name, name.rpartition(".")[2])]
    if len(matches) != 1 and variable not in named:
        wanted = "several arrays" if matches else f'no array "{variable}"' if variable else "no array of numbers"
        raise InputError(f"{file} has {wanted}. Choose one with --variable: {', '.join(named) or 'there is none'}.")
    return named[variable if variable in named else matches[0]]()


def _tns(file: File) -> Tensor | None:
    """None for FROSTT's plain form, which is a table like any other."""
    with file.open() as opened:
        head = [line.split() for line in opened.read(2**14).decode("latin-1").splitlines()[:-1]]
    lines = [(n, cells) for n, cells in enumerate(head) if cells and not cells[0].startswith("#")]
    rows = [cells for _, cells in lines] + [[]] * 4
    kind = rows[0][0] if rows[0] in (["sptensor"], ["tensor"], ["matrix"]) else ""
    if not kind and not (0 < len(rows[0]) <= 2 and rows[0][0] == str(len(rows[1])) == str(len(rows[2]) - 1)):
        return None
    skipped, count = {"sptensor": (4, rows[3]), "tensor": (3, []), "matrix": (3, []), "": (2, rows[0][1:])}[kind]
    try:
        shape, text = checked_shape(list(map(int, rows[2 if kind else 1]))), file.content().decode("latin-1")
        numbers = np.loadtxt(io.StringIO(text), skiprows=lines[skipped - 1][0] + 1, ndmin=2)
        if kind in ("tensor", "matrix"):
            dense = numbers.reshape(shape, order="F" if kind == "tensor" else "C")
            return dataclasses.replace(of_dense(dense), first=1)
        if numbers.shape != (int(count[0]) if count else len(numbers), len(shape) + 1) or (numbers[:, :-1] % 1).any():
            raise ValueError(f"its header does not describe its {len(numbers):,} rows of {numbers.shape[1]} numbers")
    except (ValueError, IndexError) as error:
        raise InputError(f"Could not read {file}: {str(error).rstrip('.')}.") from None
    try:
        tensor = of_stored(shape, numbers[:, :-1] - 1, numbers[:, -1])
    except InputError as error:
        raise InputError(f"{file}: {error} Its indices count from 1.") from None
    if not kind:  # In FROSTT's files, rows for one cell are observations, as in any table.
        given = numbers[~np.isnan(numbers[:, -1])]
        tensor = dataclasses.replace(tensor, indices=given[:, :-1].astype(np.int64) - 1, values=given[:, -1])
    return dataclasses.replace(tensor, first=1)


def _as_table_or_tensor(array: Any, file: File, modes: int, is_table: bool) -> Any:
    if not isinstance(array, np.ndarray):
        return array
    if array.dtype.names:
        return pl.DataFrame({name: array[name].ravel() for name in array.dtype.names})
    if array.ndim == 2 and is_table:
        return pl.DataFrame({str(n + 1): column for n, column in enumerate(array.T)})
    if array.ndim == 2 and not modes and 3 <= array.shape[1] <= min(limits.MAX_ORDER + 1, len(array) / _TALL):
        ids, last = array[:, :-1], array.shape[1]
        if array.dtype.kind != "c" and (ids >= 0).all() and not (ids % 1).any():
            raise InputError(
                f"{file} may list cells, with their indices in its first columns. If so, pass --modes="
                f"{','.join(map(str, range(1, last)))} --value={last}; if it is a matrix, --modes=row,column."
            )
    return array


def opened(source: Any, reading: Reading, modes: int = 0, is_table: bool = False) -> Any:
    """A `Tensor` if `source` is one, in memory or in a file; and else a table. So many `modes` have been named.

    If `is_table`, the columns were named by position, and a matrix in a file has a row per entry.
    """
    if isinstance(source, Files):
        with readable(file := source[0], ValueError, LookupError), file.open() as content:
            start = content.read(14)
            array: Any = None
            if start.startswith(b"\x93NUMPY"):
                array = _npy(file.content(), file)
            elif start.startswith(b"MATLAB "):
                array = _chosen(_mat(file, file.content()), file, reading.variable)
            elif start.lower() == b"%%matrixmarket":
                array = _matrix_market(file.content())
            elif file.is_arrays:
                array = _chosen(_npz(file), file, reading.variable)
            elif ".tns" in file.suffixes and len(source) == 1 and not is_table:
                array = _tns(file)
        if array is not None and len(source) > 1:
            raise InputError(f"{file} is an array, and cannot be joined with other files. Give one at a time.")
        if array is not None:
            array = _as_table_or_tensor(array, file, modes, is_table)
            return dataclasses.replace(as_tensor(array), name=str(file)) if is_tensor(array) else array
    return as_tensor(source) if is_tensor(source) else source
