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


@pytest.mark.parametrize(
    "name",
    [
        "loss",
        "siita",
        "bayesian_siita",
        "dynamic_siita",
        "temporal_siita",
        "logistic_siita",
        "implicit_siita",
        "with_replay",
        "start_at",
        "kernel_features",
        "gradient_learner",
    ],
)
def test_the_examples_in_docstrings_run(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(sj, name))
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


NUMBER = r"(?<![\w.:-])-?\d+(?:,\d{3}(?![\d.]))*(?:\.\d+)?(?![\w:-])"


def reads_like(shown, printed):
    """The same words, with numbers within a twentieth or the last digit shown. A line may be cut short by "…"."""
    start = shown.removesuffix("…")
    pattern = f"({NUMBER})".join(
        r"\s+".join(map(re.escape, re.split(r"\s+", part))) for part in re.split(NUMBER, start)
    )
    if not (match := (re.fullmatch if start == shown else re.match)(pattern, printed.rstrip())):
        return False
    pairs = ([number.replace(",", "") for number in pair] for pair in zip(re.findall(NUMBER, start), match.groups()))
    return all(
        float(a) == pytest.approx(float(b), rel=0.05 * ("." in a), abs=0.1 ** len(a.partition(".")[2]) / 2)
        for a, b in pairs
    )


def test_a_shown_line_must_read_like_the_printed_one():
    assert reads_like("on 1,392 rows,  it is 4.86 …", "on 1,392 rows, it is 4.9012 or so")
    assert not any(reads_like("7,A,35.26", line) for line in ("7,A,39.1", "8,A,35.26", "7,B,35.26", "7,A,35.26,1"))


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tables.md",
        "docs/streams.md",
        "docs/dynamic.md",
        "docs/series.md",
        "docs/kinds.md",
        "docs/side.md",
        "docs/totals.md",
        "docs/arrays.md",
        "docs/next-paper.md",
        "docs/library.md",
        "docs/contributing.md",
    ],
)
def test_the_examples_in_the_manual_run_and_print_what_it_shows(siita, page):
    """`launch.py`, and `siita evaluate` without a file, are left to their own tests."""
    shutil.copytree(ROOT / "docs", "docs", ignore=shutil.ignore_patterns("*.png"))
    blocks, names = re.findall(r"```(sh|python|text)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {}
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        elif language == "sh":
            commands = re.findall(r"^siita (?!evaluate (?!--data=docs))([^#\n]*)", code, re.MULTILINE)
            printed = "".join(text for command in commands for text in siita(command)).splitlines()
        else:
            missing = [line for line in code.splitlines() if line and not any(reads_like(line, p) for p in printed)]
            assert not missing, "\n".join([*missing, "is not among:", *printed[:40]])


def test_the_network_is_refused(spawn):
    """Only the audit event is raised here: no socket is opened."""
    with pytest.raises(RuntimeError, match="reached for the network"):
        sys.audit("socket.connect", None, ("elsewhere", 80))
    sys.audit("socket.connect", None, ("127.0.0.1", 80))
    process = spawn("--version", "import sys; sys.audit('socket.getaddrinfo', 'elsewhere', 80, 0, 0, 0)")
    assert "reached for the network" in process.communicate(timeout=60)[0]
