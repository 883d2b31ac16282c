"""The examples in the manual and in its notebooks run, and print what they show."""

import contextlib
import io
import json
import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = "tables check streams dynamic series clicks side totals arrays library own-models evaluate contributing"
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


def assert_among(shown, printed):
    lines = printed.splitlines()
    missing = [line for line in shown.splitlines() if line and not any(reads_like(line, own) for own in lines)]
    assert not missing, "\n".join([*missing, "is not among:", *lines[:40]])


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in PAGES.split())])
def test_a_page(siita, page):
    """`launch.py`, and `siita evaluate` without a file, are left to their own tests."""
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    blocks, names = re.findall(r"```(sh|python|text)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {}
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        elif language == "sh":
            lines = code.replace("\\\n", "")
            commands = re.findall(r"^siita (?!evaluate (?!--data=docs))([^#\n]*)", lines, re.MULTILINE)
            printed = "".join(text for command in commands for text in siita(command))
        elif commands:
            assert_among(code, printed)


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "docs").glob("*.ipynb")))
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_a_notebook(name, tmp_path, monkeypatch):
    """Its own assertions must hold too. Pictures and tables are not compared."""
    shutil.copytree(ROOT / "docs/examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    cells, names = json.loads((ROOT / "docs" / name).read_text())["cells"], {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert cell["execution_count"], "Run `make notebooks`."
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec("".join(cell["source"]), names)
        shown = (line for output in cell["outputs"] if output.get("name") == "stdout" for line in output["text"])
        assert_among("".join(shown), printed.getvalue())
