"""A model's contents as the JSON and .npy members of its file. docs/model-file.md describes them."""

import dataclasses
import functools
import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
import scipy

from siita_jax.algebra.smoothness import Basis, Kernel
from siita_jax.errors import InputError
from siita_jax.files import atomic_write
from siita_jax.learners.estimator import Estimator
from siita_jax.learners.kinds import Kind
from siita_jax.learners.members import named_leaves, without_optax_names
from siita_jax.learners.observations import Observations
from siita_jax.learners.recipes import OWN, Method, Recipe, estimator_of
from siita_jax.model import default
from siita_jax.model.contents import Contents, Given, Memory
from siita_jax.model.file import migrations
from siita_jax.model.file.archive import FORMAT, MANIFEST, VERSION, manifest_of, opened, revision_of
from siita_jax.model.file.leftovers import Leftovers
from siita_jax.model.track import Course
from siita_jax.model.verbs.description import describe
from siita_jax.tables.entries.ledger import Ledger
from siita_jax.tables.modes.encoders import Encoder
from siita_jax.tables.modes.schema import Mode, Schema
from siita_jax.tables.modes.side_table import SideTable
from siita_jax.tasks.axes import axes_of
from siita_jax.tasks.cells.following import Following
from siita_jax.tasks.stacking import Stack
from siita_jax.tasks.verdict import Verdict

_LEDGER = [f"ledger/{name}.npy" for name in ("hashes", "periods", "tables", "summed_periods", "counts", "sums")]
_MEMORY = [f"memory/{name}.npy" for name in ("indices", "values", "weights", "covariates")]
_CSR_PARTS = ("data", "indices", "indptr")
_SIDE_TEXTS = ("ids", "titles", "features")
_SCHEMA_FIELDS = (
    "value",
    "columns",
    "has_header",
    "covariates",
    "wide",
    "weight",
    "habits",
    "categories",
    "constants",
    "bounds",
    "roles",
    "pair",
)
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
    "latest",
    "strays",
    "origin",
)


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
        if basis := (estimator.axes.bases or [None] * (n + 1))[n]:
            described["basis"] = {"kernel": basis.kernel, "shape": basis.landmarks.shape}
            members |= {f"modes/{n}/basis/{part}.npy": getattr(basis.landmarks, part) for part in _CSR_PARTS}
            members[f"modes/{n}/basis/projection.npy"] = basis.projection
        modes.append(described)
    following, arrays = contents.following.saved() if contents.following else (None, {})
    members |= {f"filter/{name}.npy": array for name, array in arrays.items()}
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "method": OWN if callable(estimator.method) else estimator.method,
        "method_name": estimator.name,
        "options": estimator.options,
        "modes": modes,
        **{field: getattr(schema, field) for field in _SCHEMA_FIELDS},
        "sizes": estimator.sizes,
        "choices": dataclasses.asdict(estimator.choices),
        "structure": estimator.axes.structure,
        "step_rows": contents.step_rows,
        "history": contents.history,
        "given_kind": schema.kind,
        "kind": dataclasses.asdict(contents.kind),
        "seed": estimator.seed,
        "memory": contents.memory and {n: getattr(contents.memory, n) for n in ("limit", "pending", "retired")},
        "check": contents.verdict and contents.verdict.as_json(),
        "leftovers": contents.leftovers and contents.leftovers._asdict(),
        "given": None if callable(estimator.method) else contents.given and contents.given._asdict(),
        "track": contents.track,
        "course": contents.course._asdict(),
        "filter": following,
        "stack": contents.stack._asdict(),
        "description": describe(contents),
    }
    members |= dict(zip(_LEDGER, contents.ledger, strict=True))
    if contents.memory and contents.memory.rows:
        members |= dict(zip(_MEMORY, contents.memory.rows, strict=True))
    members |= {f"state/{path}.npy": leaf for path, leaf in named_leaves(estimator.state, estimator.members).items()}
    return {MANIFEST: manifest | {"members": list(members)}, **members}


def write(contents: Contents, path: Path, is_private: bool = False) -> None:
    with (
        atomic_write(path, is_private) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, content in _members(contents).items():
            with archive.open(name, "w", force_zip64=True) as member:
                if name.endswith(".npy"):
                    np.lib.format.write_array(member, np.asarray(content), allow_pickle=False)
                else:
                    member.write(json.dumps(content, default=lambda number: np.asarray(number).tolist()).encode())


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # Reaching the end is what checks the CRC.
        return array


def _state_array(archive: zipfile.ZipFile, path: str) -> np.ndarray:
    return _array(archive, f"state/{path}.npy")


def _sparse(archive: zipfile.ZipFile, folder: str, shape: Any) -> Any:
    matrix = scipy.sparse.csr_array(tuple(_array(archive, f"{folder}/{part}.npy") for part in _CSR_PARTS), tuple(shape))
    matrix.check_format()
    return matrix


def _basis(archive: zipfile.ZipFile, folder: str, saved: dict[str, Any]) -> Basis:
    landmarks, projection = _sparse(archive, folder, saved["shape"]), _array(archive, f"{folder}/projection.npy")
    return Basis(Kernel(*saved["kernel"]), landmarks, projection)


def _mode(archive: zipfile.ZipFile, folder: str, described: dict[str, Any]) -> Mode:
    def texts(name: str) -> pl.Series:
        return pl.Series(json.loads(archive.read(f"{folder}/{name}.json")), dtype=pl.String)

    side = None
    if "side" in described:
        ids, titles, features = (texts(f"side/{part}") for part in _SIDE_TEXTS)
        matrix = _sparse(archive, f"{folder}/side", (len(ids), len(features)))
        encoders = tuple(Encoder(**_with_tuples(encoder)) for encoder in described["side"]["encoders"])
        side = SideTable(encoders, described["side"]["id_column"], ids, titles, features, matrix)
    return Mode(ids=texts("ids"), side=side, **{field: _with_tuples(described[field]) for field in _MODE_FIELDS})


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_tuples(item) for name, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _remembered(archive: zipfile.ZipFile, manifest: dict[str, Any], shape: tuple[int, ...]) -> Observations | None:
    """From format 4, only a model whose entries have all left may lack them."""
    is_needed = manifest["version"] >= 4 and not manifest["memory"]["retired"]
    if set(_MEMORY).isdisjoint(archive.namelist()) and not is_needed:
        return None
    rows = migrations.memory(manifest, lambda name: _array(archive, f"memory/{name}.npy"))
    if len(set(map(len, rows))) > 1 or not ((rows.indices >= 0) & (rows.indices < shape)).all():
        raise ValueError("the remembered entries do not match the ids")
    return rows


def _schema(archive: zipfile.ZipFile, manifest: dict[str, Any]) -> Schema:
    modes = tuple(_mode(archive, f"modes/{n}", mode) for n, mode in enumerate(manifest["modes"]))
    return Schema(modes, kind=manifest["given_kind"], **{name: _with_tuples(manifest[name]) for name in _SCHEMA_FIELDS})


def _estimator(archive: zipfile.ZipFile, manifest: dict[str, Any], schema: Schema, method: Method) -> Estimator:
    family, recipe = estimator_of(method), Recipe.of(method, manifest["options"])
    kind, choices, structure = (_with_tuples(manifest[name]) for name in ("kind", "choices", "structure"))
    saved = (mode.get("basis") for mode in manifest["modes"])
    bases = [basis and _basis(archive, f"modes/{n}/basis", basis) for n, basis in enumerate(saved)]
    axes = axes_of(schema, family.needs_constant_feature, bases)._replace(**structure)
    bare = family(
        recipe.method, dict(recipe.options), axes, Kind(**kind), manifest["seed"], family.choices_type(**choices)
    )
    template = jax.eval_shape(lambda: bare.blank(manifest["sizes"]).state)
    stored = {_own_name(member): member for member in archive.namelist()}
    migrated, leaves = migrations.arrays(manifest, functools.partial(_state_array, archive), bare), []
    wanted = named_leaves(template, family.members)
    if callable(method) and {name for name in archive.namelist() if name.startswith("state/")} != {
        f"state/{at}.npy" for at in wanted
    }:
        raise InputError(f"The model has the state of another learner than {bare.name}: {manifest['method_name']}.")
    for path, expected in wanted.items():
        array = migrated[path] if path in migrated else _array(archive, stored[f"state/{path}.npy"])
        leaves.append(array.astype(expected.dtype, copy=False))
        if array.shape != expected.shape:
            raise ValueError(f"state/{path}.npy has shape {array.shape}, not {expected.shape}")
    return dataclasses.replace(bare, state=jax.device_put(jax.tree.unflatten(jax.tree.structure(template), leaves)))


def read(path: Path, method: Method | None = None) -> tuple[Contents, str]:
    """The model and its revision. A file never names code to run, so a user's own `method` must be given again."""
    with opened(path) as archive:
        manifest = migrations.manifest(manifest_of(archive, path))
        if manifest["method"] == OWN and not callable(method):
            raise InputError(
                f"{path} was fitted with {manifest['method_name']}, a learner of your own. Open it in Python, with "
                "Model.load(path, method=constructor)."
            )
        if manifest["method"] != OWN and method is not None:
            raise InputError(f"{path} has the built-in method {manifest['method']}. Load it without `method`.")
        schema = _schema(archive, manifest)
        contents = Contents(
            default.DEFAULT,
            schema,
            _estimator(archive, manifest, schema, method or manifest["method"]),
            manifest["memory"] and Memory(**manifest["memory"], rows=_remembered(archive, manifest, schema.shape)),
            manifest["step_rows"],
            tuple(manifest["history"]),
            Ledger(*(_array(archive, name) for name in _LEDGER if manifest["version"] > 1)),
            manifest["check"] and Verdict.from_json(_with_tuples(manifest["check"])),
            manifest["leftovers"] and Leftovers(**_with_tuples(manifest["leftovers"])),
            manifest["given"] and Given(**_with_tuples(manifest["given"])),
            tuple(manifest["track"]),
            Course(**manifest["course"]),
            manifest["filter"]
            and Following.loaded(_with_tuples(manifest["filter"]), lambda name: _array(archive, f"filter/{name}.npy")),
            Stack(**_with_tuples(manifest["stack"])),
        )
        return migrations.contents(manifest, functools.partial(_state_array, archive), contents), revision_of(archive)
