"""A model's contents as the JSON and .npy members of its file. docs/model-file.md describes them."""

import dataclasses
import importlib
import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
import scipy

from siita_jax.algebra.entries import Entries
from siita_jax.files import atomic_write
from siita_jax.learners.members import named_leaves, without_optax_names
from siita_jax.learners.temporal.state import Room, room_of
from siita_jax.model.archive import FORMAT, MANIFEST, VERSION, manifest_of, opened, revision_of
from siita_jax.model.coding import Coding
from siita_jax.model.contents import Contents, Memory, full_recipe
from siita_jax.model.description import describe
from siita_jax.model.kinds import Kind
from siita_jax.model.migrations import since_format_1
from siita_jax.tables.entries.ledger import Ledger
from siita_jax.tables.modes.encoders import Encoder
from siita_jax.tables.modes.features import SideTable
from siita_jax.tables.modes.schema import Mode, Schema

_SINCE_FORMAT_2: dict[str, Any] = {
    **dict.fromkeys(("room", "memory", "weight", "given_kind")),
    **{"covariates": [], "wide": False, "coding": {}, "kind": {}, "seed": 0, "habits": {}},
}
_CSR_PARTS = ("data", "indices", "indptr")
_SIDE_TEXTS = ("ids", "titles", "features")
_MODE_FIELDS = ("name", "unit", "calendar", "date_order", "time_numbers", "time_zone", "idle")
_MODE_SINCE_FORMAT_2 = {"time_zone": "UTC", "idle": ()}


def _named_leaves(method: str, state: Any) -> dict[str, Any]:
    family = {"logistic": "events", "implicit": "events", "nn_siita": "siita"}.get(method, method)
    members = importlib.import_module(f"siita_jax.learners.{family}.members").MEMBERS
    return {f"state/{path}.npy": leaf for path, leaf in named_leaves(state, members).items()}


def _own_name(member: str) -> str:
    return f"state/{without_optax_names(member.removeprefix('state/').removesuffix('.npy'))}.npy"


def _members(contents: Contents) -> dict[str, Any]:
    schema, modes, members = contents.schema, [], {}
    for n, mode in enumerate(schema.modes):
        members[f"modes/{n}/ids.json"] = mode.ids.to_list()
        described = {field: getattr(mode, field) for field in _MODE_FIELDS}
        if side := mode.side:
            described["side"] = {"id_column": side.id_column, "encoders": list(map(dataclasses.asdict, side.encoders))}
            members |= {f"modes/{n}/side/{part}.json": getattr(side, part).to_list() for part in _SIDE_TEXTS}
            members |= {f"modes/{n}/side/{part}.npy": getattr(side.matrix, part) for part in _CSR_PARTS}
        modes.append(described)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "method": contents.recipe.method,
        "options": dict(contents.recipe.options),
        "modes": modes,
        "value": schema.value,
        "columns": schema.columns,
        "has_header": schema.has_header,
        "capacity": contents.state.layout.capacity,
        "offset": contents.offset,
        "step_rows": contents.step_rows,
        "history": contents.history,
        "covariates": schema.covariates,
        "wide": schema.wide,
        "weight": schema.weight,
        "given_kind": schema.kind,
        "kind": dataclasses.asdict(contents.kind),
        "seed": contents.seed,
        "habits": schema.habits,
        "description": describe(contents),
    }
    members |= {f"ledger/{name}.npy": column for name, column in contents.ledger._asdict().items()}
    if memory := contents.memory:
        manifest["memory"] = {"limit": memory.limit, "rank_grows": memory.rank_grows, "pending": memory.pending}
        members |= {f"memory/{name}.npy": column for name, column in zip(Entries._fields, memory.entries or ())}
    if contents.coding:
        manifest |= {"coding": dataclasses.asdict(contents.coding), "room": room_of(contents.state)}
    return {MANIFEST: manifest, **members, **_named_leaves(contents.recipe.method, contents.state)}


def write(contents: Contents, path: Path) -> None:
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in _members(contents).items():
            with archive.open(name, "w", force_zip64=True) as member:
                if name.endswith(".npy"):
                    np.lib.format.write_array(member, np.asarray(content), allow_pickle=False)
                else:
                    member.write(json.dumps(content, default=int).encode())


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # Reaching the end is what checks the CRC.
        return array


def _mode(archive: zipfile.ZipFile, folder: str, described: dict[str, Any]) -> Mode:
    def texts(name: str) -> pl.Series:
        return pl.Series(json.loads(archive.read(f"{folder}/{name}.json")), dtype=pl.String)

    side = None
    if "side" in described:
        ids, titles, features = (texts(f"side/{part}") for part in _SIDE_TEXTS)
        parts = tuple(_array(archive, f"{folder}/side/{part}.npy") for part in _CSR_PARTS)
        matrix = scipy.sparse.csr_array(parts, (len(ids), len(features)))
        matrix.check_format()
        encoders = tuple(Encoder(**encoder) for encoder in described["side"]["encoders"])
        side = SideTable(encoders, described["side"]["id_column"], ids, titles, features, matrix)
    described = _MODE_SINCE_FORMAT_2 | described
    return Mode(ids=texts("ids"), side=side, **{field: _with_tuples(described[field]) for field in _MODE_FIELDS})


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_tuples(item) for name, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _remembered(archive: zipfile.ZipFile, shape: tuple[int, ...]) -> Entries | None:
    if "memory/indices.npy" not in archive.namelist():
        return None
    indices, values, weights = (_array(archive, f"memory/{name}.npy") for name in Entries._fields)
    if not (len(indices) == len(values) == len(weights) and ((indices >= 0) & (indices < shape)).all()):
        raise ValueError("the remembered entries do not match the ids")
    return Entries(indices, values, weights)


def read(path: Path) -> tuple[Contents, str]:
    """The model and its revision."""
    with opened(path) as archive:
        manifest = manifest_of(archive, path)
        modes = tuple(_mode(archive, f"modes/{n}", mode) for n, mode in enumerate(manifest["modes"]))
        manifest = _SINCE_FORMAT_2 | manifest
        columns, covariates = tuple(manifest["columns"]), tuple(manifest["covariates"])
        schema = Schema(
            modes,
            manifest["value"],
            columns,
            manifest["has_header"],
            covariates,
            manifest["wide"],
            manifest["weight"],
            manifest["given_kind"],
            manifest["habits"],
        )
        contents = Contents(
            full_recipe(manifest["method"], manifest["options"]),
            schema,
            offset=manifest["offset"],
            step_rows=manifest["step_rows"],
            history=tuple(manifest["history"]),
            coding=Coding(**_with_tuples(manifest["coding"])) if manifest["method"] == "temporal" else None,
            kind=Kind(**_with_tuples(manifest["kind"])),
            memory=manifest["memory"] and Memory(**manifest["memory"], entries=_remembered(archive, schema.shape)),
            seed=manifest["seed"],
            ledger=Ledger(
                *(_array(archive, f"ledger/{name}.npy") for name in Ledger._fields if manifest["version"] > 1)
            ),
        )
        room = manifest["room"] and Room(*manifest["room"])
        template = jax.eval_shape(lambda: contents.fresh_state(0, tuple(manifest["capacity"]), room))
        leaves, stored = [], {_own_name(member): member for member in archive.namelist()}
        migrated = {}
        if manifest["version"] == 1:
            arrays = since_format_1(manifest["method"], len(modes), lambda at: _array(archive, f"state/{at}.npy"))
            migrated = {f"state/{at}.npy": array for at, array in arrays.items()}
        for name, expected in _named_leaves(manifest["method"], template).items():
            array = migrated[name] if name in migrated else _array(archive, stored[name])
            leaves.append(array.astype(expected.dtype, copy=False))
            if leaves[-1].shape != expected.shape:
                raise ValueError(f"{name} has shape {leaves[-1].shape}, not {expected.shape}")
        state = jax.device_put(jax.tree.unflatten(jax.tree.structure(template), leaves))
        return dataclasses.replace(contents, state=state), revision_of(archive)
