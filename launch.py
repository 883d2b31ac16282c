"""Run the paper's experiments, a sweep or a benchmark: `python launch.py --help`."""

import importlib
import os
import sys
from collections.abc import Sequence

from absl import flags as absl_flags

from siita_jax.cli import main as cli
from siita_jax.cli.flags import (
    COLUMNS,
    LIST,
    OWN_SPLIT,
    READING,
    REPEATED,
    RESUME,
    SEED,
    SWITCH,
    TEXT,
    WHOLE,
    Flag,
    Verb,
)
from siita_jax.cli.parsing import parse
from siita_jax.errors import InputError

EXPERIMENTS = (
    "multi_aspect",
    "streaming",
    "batch",
    "rank_remark",
    "side_information",
    "own_rows",
    "untuned_baselines",
    "movielens_1m",
    "clusters",
)
BENCHMARKS = ("board", "streams", "recovery", "waiting", "scale", "sweep_speed", "gradient")
LAUNCH = Verb(
    "Run experiments into one report. With --experiment=sweep, the flags are those of `siita sweep`.",
    "--experiment=streaming --quick",
    {
        "Flags": [
            Flag("experiment", LIST, None, f"all, or some of {', '.join(EXPERIMENTS)}"),
            Flag("benchmark", LIST, None, f"all, or some of {', '.join(BENCHMARKS)}"),
            Flag("quick", SWITCH, False, "a small grid on synthetic data"),
            Flag("out", TEXT, "results/experiments", "the folder for the report, figures and finished cells"),
            Flag("methods", LIST, [], "methods of your own to add, each as module:function"),
            Flag("grid", REPEATED, [], "NAME=A,B,C: values to tune those over; six settings make it fair"),
            Flag("data_dir", TEXT, None, "the folder that holds the data sets' folders; by default SIITA_DATA_DIR"),
            SEED,
            RESUME,
        ],
        "To narrow the grid": [
            Flag("data", LIST, None, "data sets or files; by default ml-100k,yelp"),
            Flag("missing", LIST, None, "shares held out; by default 0.2,0.5,0.8"),
            Flag("ranks", LIST, None, "by default 3,5,10"),
            Flag("splits", WHOLE, None, "by default 10"),
        ],
        "With a file": [*COLUMNS, *OWN_SPLIT],
        "Reading": READING,
    },
)


def _chosen(names: Sequence[str] | None, known: Sequence[str]) -> Sequence[str]:
    for name in set(names or ()) - {"all", *known}:
        raise InputError(f'There is no "{name}"; choose from all, {", ".join(known)}.')
    return known if "all" in (names or ()) else names or ()


def launch(arguments: list[str]) -> None:
    try:
        arguments = absl_flags.FlagValues().read_flags_from_files(arguments)
    except absl_flags.Error as error:
        raise InputError(str(error)) from None
    for at in range(len(arguments)):
        for words in (["--experiment=sweep"], ["--experiment", "sweep"]):
            if arguments[at : at + len(words)] == words:
                return cli.dispatch(["sweep", *arguments[:at], *arguments[at + len(words) :]])
    flags = parse("python launch.py", LAUNCH, arguments or ["--help"])
    if flags.data_dir:  # The benchmarks start processes, which must find it too.
        os.environ["SIITA_DATA_DIR"] = flags.data_dir
    experiments, benchmarks = _chosen(flags.experiment, EXPERIMENTS), _chosen(flags.benchmark, BENCHMARKS)
    if experiments or not benchmarks:
        importlib.import_module("experiments.paper").run(experiments or EXPERIMENTS, flags)
    for name in benchmarks:
        importlib.import_module("experiments.benchmarks.harness").run(name, flags.out, flags.quick)


if __name__ == "__main__":
    raise SystemExit(cli.guarded(lambda: launch(sys.argv[1:])))
