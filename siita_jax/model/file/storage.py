"""A model's contents as the JSON and .npy members of its file. docs/model-file.md describes them."""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
import scipy

from siita_jax.files import atomic_write
from siita_jax.learners.estimator import Estimator, Observations
from siita_jax.learners.kinds import Kind
from siita_jax.learners.members import named_leaves, without_optax_names
from siita_jax.learners.recipes import estimator_of
from siita_jax.model.check.verdict import Verdict
from siita_jax.model.choosing import full_recipe
from siita_jax.model.contents import Contents, Memory, axes_of
from siita_jax.model.file import migrations
from siita_jax.model.file.archive import FORMAT, MANIFEST, VERSION, manifest_of, opened, revision_of
from siita_jax.model.verbs.description import describe
from siita_jax.tables.entries.ledger import Ledger
from siita_jax.tables.modes.encoders import Encoder
from siita_jax.tables.modes.features import SideTable
from siita_jax.tables.modes.schema import Mode, Schema

_LEDGER = [f"ledger/{name}.npy" for name in ("hashes", "periods", "tables", "summed_periods", "counts", "sums")]
_MEMORY = [f"memory/{name}.npy" for name in ("indices", "values", "weights", "covariates")]
_CSR_PARTS = ("data", "indices", "indptr")
_SIDE_TEXTS = ("ids", "titles", "features")
_SCHEMA_FIELDS = ("value", "columns", "has_header", "covariates", "wide", "weight", "habits")
_SCHEMA_SINCE_FORMAT_3 = ("categories", "bounds")
_MODE_FIELDS = (
    "name",
    "unit",
    "calendar",
    "date_order",
    "time_numbers",
    "time_zone",
    "idle",
    "clock_zone",
    "holidays",
    "slack",
    "anchor",
    "offset",
)
_MODE_IN_OLDER_FORMATS = {"time_zone": "UTC", "idle": (), "slack": 0, "anchor": 0} | dict.fromkeys(
    ("clock_zone", "holidays", "offset")
)


def _named_leaves(estimator: Estimator, state: Any) -> dict[str, Any]:
    return {f"state/{path}.npy": leaf for path, leaf in named_leaves(state, estimator.members).items()}


def _own_name(member: str) -> str:
    return f"state/{without_optax_names(member.removeprefix('state/').removesuffix('.npy'))}.npy"


def _members(contents: Contents) -> dict[str, Any]:
    schema, estimator, modes = contents.schema, contents.estimator, []
    members: dict[str, Any] = {}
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
        "method": contents.method,
        "options": estimator.options,
        "modes": modes,
        **{field: getattr(schema, field) for field in (*_SCHEMA_FIELDS, *_SCHEMA_SINCE_FORMAT_3)},
        "sizes": estimator.sizes,
        "choices": dict(estimator.choices),
        "step_rows": contents.step_rows,
        "history": contents.history,
        "given_kind": schema.kind,
        "kind": dataclasses.asdict(contents.kind),
        "seed": estimator.seed,
        "memory": contents.memory and {"limit": contents.memory.limit, "pending": contents.memory.pending},
        "check": contents.verdict and contents.verdict.as_json(),
        "description": describe(contents),
    }
    members |= dict(zip(_LEDGER, contents.ledger, strict=True))
    if contents.memory and contents.memory.rows:
        members |= dict(zip(_MEMORY, contents.memory.rows, strict=True))
    return {MANIFEST: manifest, **members, **_named_leaves(estimator, estimator.state)}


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
    described = _MODE_IN_OLDER_FORMATS | described
    return Mode(ids=texts("ids"), side=side, **{field: _with_tuples(described[field]) for field in _MODE_FIELDS})


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_tuples(item) for name, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _remembered(archive: zipfile.ZipFile, shape: tuple[int, ...]) -> Observations | None:
    if not (columns := [_array(archive, name) for name in _MEMORY if name in archive.namelist()]):
        return None
    rows = Observations(*columns, *[np.zeros((len(columns[0]), 0))][: 4 - len(columns)])  # Format 2 has no covariates.
    if len(set(map(len, rows))) > 1 or not ((rows.indices >= 0) & (rows.indices < shape)).all():
        raise ValueError("the remembered entries do not match the ids")
    return rows


def _schema(archive: zipfile.ZipFile, manifest: dict[str, Any]) -> Schema:
    modes = tuple(_mode(archive, f"modes/{n}", mode) for n, mode in enumerate(manifest["modes"]))
    named = {name: _with_tuples(manifest[name]) for name in _SCHEMA_FIELDS}
    named |= {name: _with_tuples(manifest.get(name, [])) for name in _SCHEMA_SINCE_FORMAT_3}
    return Schema(modes, kind=manifest["given_kind"], **named)


def _estimator(archive: zipfile.ZipFile, manifest: dict[str, Any], schema: Schema) -> Estimator:
    family, recipe = estimator_of(manifest["method"]), full_recipe(manifest["method"], manifest["options"])
    kind, choices = Kind(**_with_tuples(manifest["kind"])), _with_tuples(manifest["choices"])
    estimator = family(recipe, axes_of(schema, family.needs_constant_feature), kind, manifest["seed"], None, choices)
    template = jax.eval_shape(lambda: estimator.blank(manifest["sizes"]).state)
    stored = {_own_name(member): member for member in archive.namelist()}
    migrated = migrations.arrays(manifest, lambda path: _array(archive, f"state/{path}.npy"))
    leaves = []
    for name, expected in _named_leaves(estimator, template).items():
        path = name.removeprefix("state/").removesuffix(".npy")
        array = migrated[path] if path in migrated else _array(archive, stored[name])
        leaves.append(array.astype(expected.dtype, copy=False))
        if array.shape != expected.shape:
            raise ValueError(f"{name} has shape {array.shape}, not {expected.shape}")
    return estimator.replace(state=jax.device_put(jax.tree.unflatten(jax.tree.structure(template), leaves)))


def read(path: Path) -> tuple[Contents, str]:
    """The model and its revision."""
    with opened(path) as archive:
        manifest = migrations.manifest(manifest_of(archive, path))
        schema = _schema(archive, manifest)
        contents = Contents(
            schema,
            _estimator(archive, manifest, schema),
            manifest["memory"] and Memory(**manifest["memory"], rows=_remembered(archive, schema.shape)),
            manifest["step_rows"],
            tuple(manifest["history"]),
            Ledger(*(_array(archive, name) for name in _LEDGER if manifest["version"] > 1)),
            manifest["check"] and Verdict.from_json(_with_tuples(manifest["check"])),
        )
        return migrations.contents(manifest, contents), revision_of(archive)
