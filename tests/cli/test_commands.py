import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import siita_jax as sj
from siita_jax.cli.flags import VERBS
from siita_jax.cli.main import main
from siita_jax.cli.parsing import parse
from tests.problems import SHOP, SHOP_FLAGS, shop


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


def test_evaluate_writes_the_same_numbers_for_the_same_seed(siita):
    Path("flags").write_text("--method=siita\n--splits=2\n")
    out, _ = siita("evaluate --flagfile=flags --out=a")
    siita("evaluate --flagfile=flags --out=b")
    siita("evaluate --flagfile=flags --out=c --seed=1")
    a, b, c = map(results, "abc")
    assert a["splits"] == b["splits"] != c["splits"]
    assert a["final_test_rmse"] < a["running_mean"]["final_test_rmse"]
    assert f"{a['mean_test_rmse']:.4f} ±" in out
    assert min(a["fit_seconds"], a["compile_seconds"]) > 0
    assert (a["flags"]["method"], a["seed"], "jax" in a["versions"]) == ("siita", 0, True)
    assert pl.read_csv("a/steps.csv").filter(split=0)["rmse"].mean() == pytest.approx(a["splits"][0]["mean_rmse"])
    assert Path("a/steps.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "method", ["bayesian", "nn_siita", "mast --option=iterations=5", "olstec", "tecpsgd --step_size=0.001"]
)
def test_prequential_scoring_covers_every_entry_after_the_first_step(siita, method):
    siita(f"evaluate --method={method} --setting=streaming --scoring=prequential --splits=1 --out=a")
    steps, count = pl.read_csv("a/steps.csv"), (sj.load_dataset().indices[:, 2] > 0).sum()
    assert steps["test_entries"].sum() == count
    assert results("a")["final_test_mae"] == pytest.approx(steps["mae"].dot(steps["test_entries"]) / count)
    assert results("a")["final_test_rmse"] ** 2 == pytest.approx(
        (steps["rmse"] ** 2).dot(steps["test_entries"]) / count
    )
    assert (results("a")["coverage_90"] is not None) == (method == "bayesian")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train", "no verb"),
        ("evaluate --rnak=3", "rnak"),
        ("evaluate --rank=two", "rank"),
        ("evaluate --missing=20", "between 0 and 1"),
        ("evaluate --splits=0", "at least 1"),
        ("evaluate --method=olstec", "cannot serve the multi_aspect setting; use streaming"),
        ("evaluate --method=aircp --setting=streaming", "use batch"),
        ("evaluate --step_size=0.1", 'bayesian has no option "step_size"'),
        ("evaluate --method=siita --step_size=10", "diverged at step 1. Lower the step size"),
        ("evaluate --data=yelp --data_dir=.", "lacks YELP_1000x992x93.mat"),
        ("evaluate --horizon=3 --scoring=held_out", "needs --scoring=series"),
        ("evaluate --k=5", "--k cannot be used"),
        ("evaluate --covariates=price", "--covariates cannot be used with synthetic"),
        ("evaluate --scoring=prequential --missing=0.5", "--missing cannot be used"),
        ("evaluate --scoring=prequential --setting=batch", "needs a stream"),
        ("evaluate --method=auto --setting=streaming", "--setting cannot be used"),
        ("evaluate --flagfile=nowhere", "nowhere"),
        ("fit --data=x.csv", "needs --model"),
        ("fit --data=x.csv --model=m --modes=a,b --value=c", "Could not read x.csv"),
    ],
)
def test_errors_are_one_line(siita, command, message):
    assert message in siita(command, status=1)[1].splitlines()[-1]


def test_a_misspelt_unit_is_named(siita, tmp_path):
    (tmp_path / "x.csv").write_text("a,b,c\n1,2,3\n")
    assert "not a unit of time" in siita("fit --data=x.csv --model=m --modes=a,b:weekly --value=c", status=1)[1]


@pytest.mark.parametrize(
    ("command", "answer"),
    [
        ("evaluate --help", "--method"),
        ("help fit", "(required)"),
        ("--version", sj.__version__),
        ("inspect --model=m", "1,500 entries"),
    ],
)
def test_quick_questions_do_not_import_jax(spawn, tmp_path, command, answer):
    if "--model" in command:
        sj.Model.fit(shop()[0], **SHOP, effort=0.1).save(tmp_path / "m")
    process = spawn(command, "import sys; sys.modules['jax'] = None")
    assert answer in process.communicate(timeout=60)[0]
    assert process.returncode == 0


@pytest.mark.parametrize("verb", VERBS)
def test_each_help_opens_with_an_example_that_parses(capsys, verb):
    with pytest.raises(SystemExit, match="0"):
        main(["help", verb])
    _, name, *flags = capsys.readouterr().out.splitlines()[0].split()
    values = parse(name, VERBS[name], flags)
    assert (name, all(values[flag[2:].partition("=")[0]].present for flag in flags)) == (verb, True)


def test_from_tables_to_predictions(siita):
    sales, stores = shop()
    sales.head(1000).write_csv("old.csv")
    sales.tail(500).write_parquet("new.parquet")
    stores.with_columns(title="=" + pl.col("title")).write_csv("stores.csv")
    assert (
        'column "region": 3 categories'
        in siita(f"fit --data=old.csv {SHOP_FLAGS} --side=store=stores.csv --model=m")[1]
    )
    siita("update --model=m --data=new.parquet")
    assert "--force" in siita("update --model=m --data=new.parquet", 1)[1]
    siita("predict --model=m --data=old.csv --out=p.csv")
    siita("predict --model=m --data=old.csv --out=p.parquet")
    predictions = pl.read_csv("p.csv", try_parse_dates=True)
    assert predictions[:, :4].equals(sales.head(1000))
    assert predictions["prediction"].equals(pl.read_parquet("p.parquet")["prediction"])
    assert (predictions["prediction"] - predictions["sold"]).abs().mean() < 0.3
    assert (
        siita("recommend --model=m --along=product --given=store=s1 --k=2")[0]
        .splitlines()[1]
        .startswith("s1,2024-03-18,1,7,")
    )
    assert ",'=Café" in siita("clusters --model=m --mode=store --category=region")[0]
    assert "1,500 entries" in siita("inspect --model=m")[0]
    assert "also an input" in siita("predict --model=m --data=old.csv --out=m", 1)[1]
    siita(f"evaluate --data=old.csv {SHOP_FLAGS} --side=store=stores.csv --method=siita --setting=batch --out=e")
    assert results("e")["final_test_rmse"] < 0.45


def test_a_daily_update_compiles_nothing(spawn, tmp_path):
    for day, rows in enumerate((1500, 300, 700)):
        shop(rows, day)[0].with_columns(pl.col("store") + str(day)).write_csv(tmp_path / f"{day}.csv")
    prelude, programs = "import os; del os.environ['JAX_COMPILATION_CACHE_DIR']", []
    for command in (f"fit --data=0.csv {SHOP_FLAGS} --method=siita", "update --data=1.csv", "update --data=2.csv"):
        assert spawn(f"{command} --model=m", prelude, SIITA_CACHE_DIR=str(tmp_path)).wait(120) == 0
        programs.append(set((tmp_path / "compiled").iterdir()))
    assert programs[2] == programs[1] != set()


def test_cached_kernels_are_reused_and_a_damaged_one_is_replaced(spawn, tmp_path):
    shutil.copy(Path(__file__).parents[2] / "docs" / "examples" / "sales.csv", tmp_path)
    prelude, folder = "import os; del os.environ['JAX_COMPILATION_CACHE_DIR']", tmp_path / "compiled"

    def fit():
        command = "fit --data=sales.csv --modes=store,brand --value=units --rank=2 --model=m --overwrite"
        assert spawn(command, prelude, SIITA_CACHE_DIR=str(tmp_path)).wait(120) == 0
        return {path.name: path.stat().st_mtime_ns for path in folder.glob("*-cache")}

    first = fit()
    damaged = next(folder.glob("jit_siita_kernel_evidence-*-cache"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    second = fit()
    assert [name for name in first if first[name] != second[name]] == [damaged.name]
    assert fit() == second
