"""Each verb's flags. Nothing heavy is imported, so that `--help` answers at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from absl import flags


class Flag(NamedTuple):
    name: str
    define: Callable[..., Any]
    default: Any
    help: str


class Verb(NamedTuple):
    summary: str
    example: str
    groups: dict[str, Sequence[Flag]]
    required: tuple[str, ...] = ()
    module: str = "model_verbs"


TEXT, WHOLE, REAL, SWITCH = flags.DEFINE_string, flags.DEFINE_integer, flags.DEFINE_float, flags.DEFINE_bool
LIST, REPEATED = flags.DEFINE_list, flags.DEFINE_multi_string

MODEL = Flag("model", TEXT, None, "the model file")
SIDE = Flag("side", REPEATED, [], "MODE=FILE: a table of attributes; may be repeated")
CLIP = Flag("clip", SWITCH, False, "keep predictions within the range of the values learned")
TABLE_OUT = Flag("out", TEXT, None, "a .csv, .tsv, .jsonl, .parquet or .feather file to write; by default, print CSV")
SEED = Flag("seed", WHOLE, 0, "the seed of every random choice")
CHECKPOINT = Flag("checkpoint_seconds", REAL, 60.0, "how often to save a checkpoint to resume from")
INTERVAL = Flag("interval", REAL, None, "a share such as 0.9: add columns `low` and `high` that should hold it")
PLOT = Flag("plot", TEXT, None, "a .png file: draw some series with their readings, answers and bands")
COVARIATES = Flag("covariates", LIST, [], "columns that vary by row, such as a price; NAME:category if numbered")
KNOWLEDGE = [
    Flag("bounds", REPEATED, [], "LOW:HIGH, or SERIES=LOW:HIGH: keep answers within these; may be repeated"),
    Flag("holidays", TEXT, None, "a country like US, or a region like US-CA, whose holidays may matter"),
]
KIND = Flag("kind", TEXT, None, "real, binary, count, positive or implicit; by default found from the values")
WEIGHT = Flag("weight", TEXT, None, "a column that says how many observations each row stands for")
ROLES = [
    Flag("users", TEXT, None, "in a table of events, the mode of the users; by default found from the data"),
    Flag("items", TEXT, None, "in a table of events, the mode of the items; by default found from the data"),
]
ABOUT_THE_VALUES = [COVARIATES, KIND, WEIGHT, *ROLES, *KNOWLEDGE]
RESUME = Flag("resume", SWITCH, False, "reuse the trials that an earlier run has finished in --out")
COLUMNS = [
    Flag(
        "modes",
        LIST,
        None,
        "the id columns, by name or position from 1; add :week or :time to a time, :number to numbers",
    ),
    Flag("value", TEXT, None, "the column of values"),
    SIDE,
    Flag("side_columns", REPEATED, [], "MODE=A,B:category: the attributes to use, and their kinds"),
]
READING = [
    Flag("columns", LIST, None, "names for the columns of a file without a header"),
    Flag("header", SWITCH, None, "the first row is a header; --noheader if it is data"),
    Flag("delimiter", TEXT, None, "what separates cells"),
    Flag("encoding", TEXT, None, "such as cp1252, for files that are not Unicode"),
    Flag("decimal", TEXT, None, "the decimal mark: . or ,"),
    Flag("date_order", TEXT, None, "dmy, mdy or ymd, for dates like 01/02/2024"),
    Flag(
        "time_numbers", TEXT, None, "what numeric times are: s, ms, us, ns, excel, ordinal, periods, or like yyyymmdd"
    ),
    Flag("variable", TEXT, None, "the array to read from an .npz or .mat file, like X or data.tensor"),
    Flag("time_zone", TEXT, None, "such as Europe/Paris: the zone of days, and of times that name none"),
    Flag("sheet", TEXT, None, "the sheet of a workbook"),
    Flag("missing_values", TEXT, None, "more spellings of a blank, like -200,offline; given empty, all numbers count"),
    Flag("blank_ids", TEXT, None, "keep: a blank is an id of its own; skip: its row is skipped"),
    Flag("ids", TEXT, None, "exact or loose: whether ids that differ in case, spacing or leading zeros are two or one"),
    Flag("repeats", TEXT, None, "sum or mean: what several rows for one cell mean"),
    Flag("absent", TEXT, None, "zero: a series' periods without a row are 0, from its first row to the table's end"),
]
LEARNER_OPTIONS = [
    Flag("rank", TEXT, None, "one rank, or one per mode like 10,10,2"),
    Flag("step_size", REAL, None, "a fixed step size; siita's is scaled to the data by default"),
    Flag("l2", REAL, None, "the weight λ of the ridge penalty"),
    Flag("inner_steps", WHOLE, None, "for siita: K, the optimizer steps for each time step"),
    Flag("start", TEXT, None, "siita's start: scaled, unit or uniform (the authors')"),
    Flag("own_rows", SWITCH, None, "for siita: give each row a term of its own beside its features"),
    Flag("forgetting", REAL, None, "the weight that a step's evidence keeps a step later"),
    Flag("effort", REAL, None, "trade accuracy for time: 0.25 is quick, 1 the default, and 4 the most"),
    Flag("memory", WHOLE, None, "how many entries a model keeps, in its file too; by default 2,097,152"),
]
OPTION = Flag("option", REPEATED, [], "NAME=VALUE: any other option of the method; may be repeated")
DEVICES = [
    Flag("devices", WHOLE, None, "how many devices to use; by default all for sweeps and on several hosts, else 1"),
    Flag("coordinator", TEXT, None, "HOST:PORT of process 0, to run on several hosts"),
    Flag("coordinator_bind", TEXT, None, "the HOST:PORT that process 0 listens on, if others reach it by another"),
    Flag("processes", WHOLE, None, "how many processes run this command"),
    Flag("process", WHOLE, None, "the number of this process, from 0"),
    Flag("peer_timeout", WHOLE, 30, "seconds of silence after which a process counts as dead"),
]
_ANY_METHOD = (
    "auto, bayesian, dynamic, temporal, logistic, implicit, siita, nn_siita, mast, tecpsgd, olstec, aircp, post, "
    "mean, or module:function"
)
OWN_SPLIT = [
    Flag("test", LIST, [], "a file's column with 1 on the test rows of a published fold; several are several folds"),
    Flag("steps", TEXT, None, "a file's column with the step at which each row arrives"),
]
_TASK = [
    Flag("data", TEXT, "synthetic", "synthetic, ml-100k, ml-1m, yelp, or a file"),
    Flag("data_dir", TEXT, None, "the folder with that data set's files"),
    Flag("setting", TEXT, "multi_aspect", "multi_aspect, streaming or batch"),
    Flag("missing", REAL, 0.2, "the share of cells held out for testing"),
    Flag("scoring", TEXT, None, "held_out, prequential (each step before it is learned), series or latest"),
    Flag("horizon", WHOLE, None, "for series: the length of hidden runs and of forecasts"),
    Flag("k", WHOLE, 10, "the length of a ranked list"),
    Flag("splits", WHOLE, None, "how many random splits; by default 3"),
    Flag("features", LIST, None, "the modes whose side information to use, or none; by default all"),
    *OWN_SPLIT,
    SEED,
    Flag("seeds", LIST, None, "several seeds to average over"),
    RESUME,
]
_MODEL_METHOD = Flag("method", TEXT, "auto", "auto, bayesian, temporal, logistic, implicit, siita or nn_siita")
_ONE_ID = [Flag("mode", TEXT, None, "the mode of the id"), Flag("id", TEXT, None, "the id")]
_SWEPT = [
    Flag("step_sizes", LIST, None, "step sizes to try"),
    Flag("l2s", LIST, None, "penalties to try"),
    Flag("ranks", LIST, None, "ranks to try, like 3,5,10x10x2"),
    Flag("grid", REPEATED, [], "NAME=A,B,C: values of any other option; may be repeated"),
]
_DRAWN = [
    MODEL,
    Flag("data", TEXT, None, "the table of cells"),
    SIDE,
    Flag("n", WHOLE, 1000, "how many draws"),
    Flag("noise", SWITCH, True, "draw new values; or with --nonoise, their means"),
    SEED,
    TABLE_OUT,
]
_SERIES_OPTIONS = [*(f for f in LEARNER_OPTIONS if f.name in ("rank", "forgetting", "effort", "memory")), OPTION]
WITHOUT_A_MODEL = [*(flag for flag in COLUMNS if flag != SIDE), COVARIATES, KIND, *KNOWLEDGE, *_SERIES_OPTIONS, SEED]

VERBS = {
    "evaluate": Verb(
        "Score a method on held-out entries, beside the simple answers.",
        "--data=synthetic --method=siita --setting=streaming",
        {
            "Task": [
                *_TASK,
                Flag("out", TEXT, "results/evaluate", "the folder for results.json, steps.csv and steps.png"),
            ],
            "Method": [
                Flag("method", TEXT, None, f"{_ANY_METHOD}; by default auto for a file, else bayesian"),
                *LEARNER_OPTIONS,
                OPTION,
            ],
            "With a file": [*COLUMNS, *ABOUT_THE_VALUES],
            "Reading": READING,
            "Devices": DEVICES,
        },
        module="evaluate",
    ),
    "sweep": Verb(
        "Try a grid of options in one program, and pick by validation error.",
        "--step_sizes=1e-5,1e-4 --l2s=0,1 --splits=2",
        {
            "Grid": _SWEPT,
            "Task": [*_TASK, Flag("out", TEXT, "results/sweep", "the folder for the table, plot and finished runs")],
            "Method": [Flag("method", TEXT, "siita", _ANY_METHOD), *LEARNER_OPTIONS, OPTION],
            "With a file": [*COLUMNS, *ABOUT_THE_VALUES],
            "Reading": READING,
            "Devices": DEVICES,
        },
        module="sweep",
    ),
    "compare": Verb(
        "Tune several methods alike, and compare them in a table and curves.",
        "--data=synthetic --methods=siita,post,auto",
        {
            "Methods": [
                Flag("methods", LIST, None, _ANY_METHOD),
                Flag("grid", REPEATED, [], "METHOD.NAME=A,B,C: values to tune; without METHOD., for your own methods"),
                Flag("candidates", WHOLE, None, "how many settings each method tries; by default the smallest grid's"),
                Flag("rank", TEXT, None, "the rank of every method but auto and bayesian, which find their own"),
                Flag(
                    "option", REPEATED, [], "METHOD.NAME=VALUE: a fixed option; without METHOD., for all that take it"
                ),
            ],
            "Task": [
                *(flag for flag in _TASK if flag.name not in ("setting", "missing", "splits", "k")),
                Flag("setting", LIST, ["multi_aspect"], "some of multi_aspect, streaming and batch"),
                Flag("missing", LIST, ["0.2"], "shares of the cells to hold out"),
                Flag("splits", WHOLE, None, "how many random splits; by default 5"),
                Flag("measures", LIST, [], "your own measures, each a module:function of (values, predictions)"),
                Flag("higher_is_better", LIST, [], "the names of your measures for which higher is better"),
                Flag("pick_by", TEXT, None, "the measure that picks the candidates, such as nll; by default the first"),
                Flag("out", TEXT, "results/compare", "the folder for splits.csv, table.md, table.tex and curves.png"),
            ],
            "With a file": [*COLUMNS, *ABOUT_THE_VALUES],
            "Reading": READING,
            "Devices": DEVICES,
        },
        ("methods",),
        "compare",
    ),
    "fit": Verb(
        "Learn a table, and save the model.",
        "--data=sales.csv --modes=store,brand,date:week --value=units --model=sales.siita",
        {
            "Flags": [
                Flag("data", REPEATED, None, "a file, folder or pattern, or - for standard input; may be repeated"),
                *COLUMNS,
                *ABOUT_THE_VALUES,
                MODEL,
                Flag("overwrite", SWITCH, False, "replace the model file if there is one"),
                Flag(
                    "setting",
                    TEXT,
                    "streaming",
                    "streaming, or batch for passes until a validation error stops falling",
                ),
                Flag("step_rows", WHOLE, None, "learn in one pass, a period to a step, with at most this many rows"),
                SEED,
                CHECKPOINT,
            ],
            "Method": [
                _MODEL_METHOD,
                *LEARNER_OPTIONS,
                OPTION,
            ],
            "Reading": READING,
            "Devices": DEVICES,
        },
        ("data", "model"),
    ),
    "update": Verb(
        "Add new rows, ids or attributes to a model.",
        "--model=sales.siita --data=new_sales.csv",
        {
            "Flags": [
                MODEL,
                Flag("data", REPEATED, None, "a file, folder or pattern of new rows, or - for standard input"),
                SIDE,
                Flag("force", SWITCH, False, "learn every row, even those that the model has learned before"),
                Flag("replace", SWITCH, False, "these rows take the place of their cells' earlier ones"),
                Flag("append", TEXT, None, "for an array: the mode in which its rows come after the model's"),
                Flag("strict", SWITCH, False, "refuse a table that is unlike what the model expects"),
                CHECKPOINT,
            ],
            "Reading": READING,
            "Devices": DEVICES,
        },
        ("model",),
    ),
    "predict": Verb(
        "Add a prediction to each row of a table of cells.",
        "--model=sales.siita --data=cells.csv --out=predictions.csv",
        {
            "Flags": [MODEL, Flag("data", TEXT, None, "the table of cells"), SIDE, CLIP, INTERVAL, TABLE_OUT],
            "Reading": READING,
        },
        ("model", "data"),
    ),
    "totals": Verb(
        "Add up the predictions of cells, with an interval for each total.",
        "--model=sales.siita --data=cells.csv --by=brand,date --above=500",
        {
            "Flags": [
                Flag("by", LIST, [], "the columns to group by; by default there is one total"),
                Flag("interval", REAL, 0.9, "the share of totals that `low` and `high` should hold"),
                Flag("above", REAL, None, "a threshold: add the chance that the total exceeds it"),
                *_DRAWN,
            ],
            "Reading": READING,
        },
        ("model", "data"),
    ),
    "sample": Verb(
        "Draw the values of cells jointly: a row for each cell, and a column for each draw.",
        "--model=sales.siita --data=cells.csv --n=100 --out=draws.csv",
        {"Flags": _DRAWN, "Reading": READING},
        ("model", "data"),
    ),
    "backtest": Verb(
        "Replay a table from a date on, predicting each period before learning it.",
        "--data=matches.csv --modes=home,away,date:week --value=margin --start=2024-01-01",
        {
            "Flags": [
                Flag("data", REPEATED, None, "a file, folder or pattern, or - for standard input; may be repeated"),
                Flag(
                    "start", TEXT, None, "a time in the first period to predict; the rows before it are the first fit"
                ),
                Flag("horizon", WHOLE, 1, "how many periods are predicted between two updates"),
                Flag("forecasts", LIST, [], "columns with forecasts of your own, to score beside the model's"),
                Flag("out", TEXT, "results/backtest", "the folder for predictions.csv, periods.csv and periods.png"),
            ],
            "The model": [*COLUMNS, COVARIATES, KIND, WEIGHT, *KNOWLEDGE, _MODEL_METHOD, *_SERIES_OPTIONS, SEED],
            "Reading": READING,
        },
        ("data", "start"),
        "evaluate",
    ),
    "trajectory": Verb(
        "Show how ids' offsets have moved in time, such as a team's strength.",
        "--model=matches.siita --mode=home --id=Iceland --plot=iceland.png",
        {
            "Flags": [
                MODEL,
                Flag("mode", TEXT, None, "the mode of the ids"),
                Flag("id", REPEATED, None, "an id; may be repeated"),
                Flag("plot", TEXT, None, "a .png file: draw the offsets with their bands"),
                TABLE_OUT,
            ]
        },
        ("model", "mode", "id"),
    ),
    "fill": Verb(
        "Fill the holes of a table, and say how good the filling is likely to be.",
        "--data=meters.csv --out=filled.csv",
        {
            "Flags": [
                Flag("data", TEXT, None, "a table with a column of times and a column per series"),
                TABLE_OUT,
                Flag("add_times", SWITCH, False, "add a row for each time that is absent"),
                Flag("max_gap", WHOLE, None, "leave longer gaps wholly empty"),
                Flag("mark", SWITCH, False, "add columns that say which cells were filled"),
                INTERVAL,
                PLOT,
                Flag("check", SWITCH, True, "say how large the error is on hidden readings; or --nocheck"),
                SEED,
            ],
            "For a long table": [*COLUMNS, COVARIATES],
            "Values": [KIND, *KNOWLEDGE],
            "Method": _SERIES_OPTIONS,
            "Reading": READING,
        },
        ("data",),
        "series_verbs",
    ),
    "forecast": Verb(
        "Predict the next periods of every series.",
        "--data=meters.csv --horizon=24 --out=next.csv",
        {
            "Flags": [
                MODEL,
                Flag("horizon", WHOLE, None, "how many periods"),
                Flag("data", TEXT, None, "the table to learn; or with --model, the planned covariates"),
                SIDE,
                INTERVAL,
                PLOT,
                TABLE_OUT,
            ],
            "Without a model": WITHOUT_A_MODEL,
            "Reading": READING,
        },
        module="series_verbs",
    ),
    "outliers": Verb(
        "List the most surprising readings, each judged without itself.",
        "--model=meters.siita --k=5",
        {
            "Flags": [
                MODEL,
                Flag("data", TEXT, None, "the readings to judge; by default, those that the model remembers"),
                Flag("k", WHOLE, 20, "how many to list"),
                TABLE_OUT,
            ],
            "Reading": READING,
        },
        ("model",),
        "series_verbs",
    ),
    "recommend": Verb(
        "List the best ids of one mode for given ids of the others.",
        "--model=clicks.siita --along=item --given=user=42",
        {
            "Flags": [
                MODEL,
                Flag("along", TEXT, None, "the mode to recommend"),
                Flag("given", REPEATED, [], "MODE=ID: one query; repeat it for each other mode"),
                Flag("data", TEXT, None, "a table of queries, in place of --given; no time means the latest"),
                Flag("k", WHOLE, 10, "how many per query"),
                Flag("exclude", TEXT, None, "a table of pairs never to recommend"),
                Flag("without", LIST, [], "ids to recommend to nobody"),
                Flag("new_only", SWITCH, False, "leave out what the model remembers of each user"),
                SIDE,
                CLIP,
                TABLE_OUT,
            ],
            "Reading": READING,
        },
        ("model", "along"),
    ),
    "similar": Verb(
        "List the ids that behave most like a given one.",
        "--model=clicks.siita --mode=item --id=7",
        {"Flags": [MODEL, *_ONE_ID, Flag("k", WHOLE, 10, "how many to list"), TABLE_OUT]},
        ("model", "mode", "id"),
    ),
    "forget": Verb(
        "Remove an id, or some cells, with their remembered entries.",
        "--model=clicks.siita --mode=user --id=42",
        {
            "Flags": [
                MODEL,
                *_ONE_ID,
                Flag("data", TEXT, None, "a table of cells to remove, in place of --mode and --id"),
            ],
            "Reading": READING,
        },
        ("model",),
    ),
    "clusters": Verb(
        "List each component's top rows.",
        "--model=sales.siita --mode=store",
        {
            "Flags": [
                MODEL,
                Flag("mode", TEXT, None, "the mode whose rows to list"),
                Flag("top", WHOLE, 5, "rows per component"),
                Flag("category", TEXT, None, "a column of the mode's side table to measure purity against"),
                TABLE_OUT,
            ]
        },
        ("model", "mode"),
    ),
    "inspect": Verb(
        "Describe a model.",
        "--model=sales.siita",
        {"Flags": [MODEL, Flag("plot", TEXT, None, "a .png file: draw how each update was predicted")]},
        ("model",),
        "inspection",
    ),
}
