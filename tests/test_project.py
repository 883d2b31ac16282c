"""The project's own promises: its layers, its public names, and the examples in its manual."""

import ast
import doctest
import re
import shutil
import sys
from pathlib import Path

import pytest

import siita_jax as sj

PACKAGE = Path(sj.__file__).parent
ROOT = Path(__file__).parents[1]
ROOMS = ["tables.cells", "tables.typed", "tables.modes", "tables.entries", "tables.writing", "datasets"]
ROOMS += ["backend", "algebra", "learners", "streams", "evaluation", "model", "cli"]


def imports_of(room):
    for path in (PACKAGE / room.replace(".", "/")).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names)


@pytest.mark.parametrize("room", ROOMS)
def test_imports_point_one_way(room):
    barred = [f"siita_jax.{later}" for later in ROOMS[ROOMS.index(room) + 1 :]]
    barred += ["jax"] * (ROOMS.index(room) < ROOMS.index("backend"))
    assert [name for name in imports_of(room) if name.startswith(tuple(barred))] == []


def test_only_the_backend_asks_whether_it_is_on_the_host():
    asking = [
        path for path in PACKAGE.rglob("*.py") if re.search(r"\b(on_host|is_host|host_serves)\b", path.read_text())
    ]
    assert {path.parent.name for path in asking} == {"backend"}


@pytest.mark.parametrize("folder", ["model", "streams"])
def test_the_drivers_know_no_single_learner(folder):
    """But for the choice of a method, and the migrations of files that name one."""
    families = "|".join(path.name for path in (PACKAGE / "learners").iterdir() if (path / "learner.py").exists())
    paths = [path for path in (PACKAGE / folder).rglob("*.py") if path.name not in ("choosing.py", "migrations.py")]
    assert [
        path.name for path in paths if re.search(rf"learners\.({families})|method ==? \"(?!auto)", path.read_text())
    ] == []


def test_editors_see_the_names_that_programs_do():
    listed = ast.literal_eval(ast.parse((PACKAGE / "__init__.pyi").read_text()).body[-1].value)
    assert sorted(listed) == sorted(sj.__all__)
    assert all(getattr(sj, name) is not None for name in listed)


@pytest.mark.parametrize(
    "name", ["loss", "siita", "bayesian_siita", "temporal_siita", "logistic_siita", "implicit_siita"]
)
def test_the_examples_in_docstrings_run(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(sj, name))
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("page", ["README.md", "docs/tables.md", "docs/series.md", "docs/kinds.md", "docs/library.md"])
def test_the_examples_in_the_manual_run(siita, page):
    """Those of `siita evaluate` and `launch.py` are left to their own tests."""
    shutil.copytree(ROOT / "docs", "docs", ignore=shutil.ignore_patterns("*.png"))
    blocks, names = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {}
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        for command in re.findall(r"^siita (?!evaluate)([^#\n]*)", code, re.MULTILINE):
            siita(command)


def test_the_network_is_refused(spawn):
    """Only the audit event is raised here: no socket is opened."""
    with pytest.raises(RuntimeError, match="reached for the network"):
        sys.audit("socket.connect", None, ("elsewhere", 80))
    sys.audit("socket.connect", None, ("127.0.0.1", 80))
    process = spawn("--version", "import sys; sys.audit('socket.getaddrinfo', 'elsewhere', 80, 0, 0, 0)")
    assert "reached for the network" in process.communicate(timeout=60)[0]
