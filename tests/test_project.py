"""The project's own promises: its layers, its public names and their docstrings, and its version."""

import ast
import doctest
import inspect
import re
import sys
from pathlib import Path

import pytest

import siita_jax as sj

PACKAGE = Path(sj.__file__).parent
ROOT = Path(__file__).parents[1]
ROOMS = ["tables.cells", "tables.typed", "tables.modes", "tables.entries", "tables.writing", "datasets"]
ROOMS += ["backend", "algebra", "learners", "streams", "tasks", "figures", "model", "evaluation", "cli"]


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


@pytest.mark.parametrize("folder", ["model", "streams"])
def test_the_drivers_import_no_single_learner(folder):
    """But for the code that opens old files."""
    families = "|".join(path.name for path in (PACKAGE / "learners").iterdir() if (path / "learner.py").exists())
    paths = [path for path in (PACKAGE / folder).rglob("*.py") if path.name not in ("leftovers.py", "migrations.py")]
    assert [path.name for path in paths if re.search(rf"learners\.({families})", path.read_text())] == []


def test_editors_see_the_names_that_programs_do():
    listed = ast.literal_eval(ast.parse((PACKAGE / "__init__.pyi").read_text()).body[-1].value)
    assert sorted(listed) == sorted(sj.__all__)
    assert all(getattr(sj, name) is not None for name in listed)


def public_functions():
    for name in set(sj.__all__) - {"State"}:
        if not inspect.isclass(found := getattr(sj, name)):
            yield name, found
            continue
        for member in (member for member in vars(found) if not member.startswith("_")):
            if inspect.isroutine(method := getattr(found, member, None)) and hasattr(method, "__code__"):
                yield f"{name}.{member}", method


FUNCTIONS = dict(sorted(public_functions()))


def test_each_public_function_describes_its_arguments_and_its_result():
    assert {"siita", "Model.fit", "Model.update", "Stream.from_steps"} < FUNCTIONS.keys()
    for name, function in FUNCTIONS.items():
        text, signature = inspect.getdoc(function), inspect.signature(function)
        arguments = text.partition("Args:\n")[2].partition("\n\n")[0]
        described = re.findall(r"^  (\w+):", arguments, re.MULTILINE)
        assert sorted(described) == sorted(signature.parameters.keys() - {"self"}), name
        assert ("Returns:\n" in text) == (signature.return_annotation is not None), name


def test_the_reference_lists_each_public_name():
    assert set(sj.__all__) <= set(re.findall(r":: (\w+)", (ROOT / "docs/api.md").read_text()))


@pytest.mark.parametrize("name", ["Model", *(name for name, own in FUNCTIONS.items() if ">>>" in own.__doc__)])
def test_the_examples_in_docstrings_run(name):
    own = inspect.unwrap(FUNCTIONS.get(name, sj.Model))
    example = doctest.DocTestParser().get_doctest(own.__doc__, dict(vars(inspect.getmodule(own))), name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {sj.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {sj.__version__}," in (ROOT / "CHANGELOG.md").read_text()


def test_the_network_is_refused(spawn):
    """Only the audit event is raised here: no socket is opened."""
    with pytest.raises(RuntimeError, match="reached for the network"):
        sys.audit("socket.connect", None, ("elsewhere", 80))
    sys.audit("socket.connect", None, ("127.0.0.1", 80))
    process = spawn("--version", "import sys; sys.audit('socket.getaddrinfo', 'elsewhere', 80, 0, 0, 0)")
    assert "reached for the network" in process.communicate(timeout=60)[0]
