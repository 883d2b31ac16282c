"""The board's tasks: tables under SIITA_DATA_DIR, cut into a training and a test part."""

import math
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse

from experiments.extra_data import folder, movielens_1m_copies
from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.public import load_dataset

_SERIES = {
    "hangzhou-metro": ("flows.csv.gz", ["station", "time:10min"], "passengers"),
    "birmingham-parking": ("occupancy.csv.gz", ["car_park", "time:30min"], "cars"),
    "electricity": ("load.csv.gz", ["client", "hour:step"], "load"),
    "beijing-air": ("readings.csv.gz", ["station", "pollutant", "step:step"], "value"),
}
_SALES = ["store", "brand", "week:week"]


class Task(NamedTuple):
    """With `stretch`, the test rows are predicted and then learned a stretch at a time.

    A ranking leaves out the pairs in `barred`, and if there are `candidates`, all other items.
    """

    name: str
    train: pl.DataFrame
    test: pl.DataFrame
    modes: list[str]
    value: str | None
    options: dict[str, Any] = {}  # noqa: RUF012
    stretch: pl.Expr | None = None
    barred: pl.DataFrame | None = None
    candidates: pl.Series | None = None

    @property
    def ids(self) -> list[str]:
        return [mode.split(":")[0] for mode in self.modes]


def _read(name: str, file: str) -> pl.DataFrame:
    return pl.read_csv(folder(name) / file, try_parse_dates=True, infer_schema_length=None)


def _cut(name: str, table: pl.DataFrame, is_test: Any, modes: list[str], value: str | None, **options: Any) -> Task:
    columns = [*(mode.split(":")[0] for mode in modes), *options.get("covariates", ()), *([value] if value else [])]
    train, test = (table.filter(mask).select(columns) for mask in (~is_test, is_test))
    return Task(name, train, test, modes, value, options)


def _a_fifth(table: pl.DataFrame) -> np.ndarray:
    return np.random.default_rng(0).random(len(table)) < 0.2


def gaps(name: str, mask: str) -> Task:
    file, modes, value = _SERIES[name]
    return _cut(f"{name}, {mask}", _read(name, file), pl.col(mask) == 1, modes, value)


def metro_by_the_hour() -> Task:
    file, modes, value = _SERIES["hangzhou-metro"]
    name, last_week = "hangzhou-metro, the last 7 days an hour ahead", pl.col("time") >= datetime(2019, 1, 19)
    task = _cut(name, _read("hangzhou-metro", file), last_week, modes, value)
    return task._replace(stretch=pl.col("time").dt.truncate("1h"))


def future(name: str, unit: str, rolling: str | None = None, **options: Any) -> Task:
    """One of the forecasting panels. If `rolling`, a stretch of that length is predicted and then learned."""
    table = _read("series", f"{name}.csv.gz")
    modes = [*table.columns[: table.columns.index("time")], f"time:{unit}"]
    task = _cut(name + " with holidays" * bool(options), table, pl.col("future") == 1, modes, "value", **options)
    if rolling is None:
        return task
    since = pl.col("time").cast(pl.Datetime) - pl.col("time").cast(pl.Datetime).min()
    return task._replace(stretch=since.dt.total_hours() // {"28 days": 28 * 24, "24 hours": 24}[rolling])


def holes(name: str, unit: str, mask: str = "hidden") -> Task:
    table = _read("series", f"{name}.csv.gz")
    return _cut(f"{name}, {mask}", table, pl.col(mask) == 1, ["id", f"time:{unit}"], "value")


def log_sales() -> Task:
    table = _read("orange-juice", "sales.csv")
    return _cut("orange-juice, log sales", table, _a_fifth(table), _SALES, "logmove")


def new_stores(with_attributes: bool) -> Task:
    table = _read("orange-juice", "sales.csv")
    is_new = pl.col("store").is_in(table["store"].unique().sort()[::5].implode())
    side = {"store": _read("orange-juice", "stores.csv")} if with_attributes else None
    name = f"orange-juice, every fifth store unseen, {'with' if side else 'no'} attributes"
    return _cut(name, table, is_new, _SALES, "logmove", side=side)


def promotions() -> Task:
    table = _read("orange-juice", "promotions.csv.gz").with_columns(pl.col("units", "price").log())
    name = "orange-juice, log units of weeks 149 to 160, with covariates"
    return _cut(name, table, pl.col("week") >= 149, _SALES, "units", covariates=["price", "deal", "advert"])


def reactions(mask: str) -> Task:
    modes, table = ["base", "ligand", "aryl_halide", "additive"], _read("reactions", "reactions.csv.gz")
    side = {mode: _read("reactions", f"{mode}.csv.gz") for mode in modes}
    return _cut(f"reactions, {mask}", table, pl.col(mask) == 1, modes, "yield", side=side)


def affinities(mask: str) -> Task:
    side = {mode: _read("davis", f"davis_{mode}s.csv.gz") for mode in ("drug", "target")}
    return _cut(f"davis, {mask}", _read("davis", "davis.csv.gz"), pl.col(mask) == 1, list(side), "affinity", side=side)


def new_stations() -> Task:
    table, side = _read("air-stations", "air.csv.gz"), {"station": _read("air-stations", "air_stations.csv.gz")}
    modes = ["station", "datetime:hour"]
    return _cut("air-stations, new_stations", table, pl.col("new_stations") == 1, modes, "pm25", side=side)


def linked_ratings() -> Task:
    side = {mode: _read("flixster", f"flixster_{mode}s.csv.gz") for mode in ("user", "item")}
    table = _read("flixster", "flixster.csv.gz")
    return _cut("flixster, with links", table, pl.col("test") == 1, list(side), "rating", side=side)


def football() -> Task:
    table, modes = _read("small", "football.csv.gz"), ["home", "away", "date:day"]
    return _cut("football, with elo", table, pl.col("future") == 1, modes, "margin", covariates=["elo"])


def flights() -> Task:
    table, modes = _read("small", "flights.csv.gz"), ["carrier", "origin", "dest", "date:day"]
    name = "flights, with the hour and the delay on leaving"
    return _cut(name, table, pl.col("test") == 1, modes, "arr_delay", covariates=["hour", "dep_delay"])


def planted() -> Task:
    random = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *(random.normal(size=(rows, 5)) for rows in (60, 45, 250)))
    cells = np.unravel_index(random.choice(tensor.size, 80_000, replace=False), tensor.shape)
    table = pl.DataFrame(
        {**dict(zip("abt", cells)), "value": tensor[cells] / tensor.std() + random.normal(0, 0.1, 80_000)}
    )
    return _cut("planted rank 5, noise 0.1", table, np.arange(80_000) >= 70_000, ["a", "b", "t:step"], "value")


def thin(shape: tuple[int, ...], rank: int, share: float, seed: int = 0, most: int = 20_000) -> Task:
    """Factors are standard normal, the noise is 0.1, and each cell is seen with this chance."""
    random = np.random.default_rng(seed)
    factors = [random.normal(size=(rows, rank)) for rows in shape]
    seen = random.binomial(math.prod(shape), share)
    places = random.choice(math.prod(shape), min(seen + most, math.prod(shape)), replace=False)
    cells, modes = np.unravel_index(places, shape), list("abcde"[: len(shape)])
    values = np.prod([factor[rows] for factor, rows in zip(factors, cells)], 0).sum(1)
    table = pl.DataFrame({**dict(zip(modes, cells)), "value": values + random.normal(0, 0.1, len(places))})
    name = f"planted {' × '.join(map(str, shape))}, rank {rank}, {share:.0%} seen"
    return _cut(name, table, np.arange(len(places)) >= seen, modes, "value")


def small(name: str, modes: list[str], value: str, mask: str = "hidden") -> Task:
    return _cut(name, _read("small", f"{name}.csv.gz"), pl.col(mask) == 1, modes, value)


def server_room() -> Task:
    return small("server_room", ["cooling", "power", "place", "time:time"], "value", "test")


def fine_dust() -> Task:
    return small("fine_dust", ["pressure:number", "temperature:number", "day:step"], "value", "test")


def units() -> Task:
    table = _read("orange-juice", "promotions.csv.gz")
    return _cut("orange-juice, units", table, _a_fifth(table), _SALES, "units")


def _of_dataset(name: str, data: Dataset, described: tuple[int, ...]) -> Task:
    """With the features of the `described` modes."""
    table = pl.DataFrame({**dict(zip(data.modes, data.indices.T)), "value": data.values})
    modes = [mode + ":step" * (n == 2) for n, mode in enumerate(data.modes)]
    side = {data.modes[n]: scipy.sparse.csr_array(data.side[n]).toarray() for n in described}
    return _cut(name, table, _a_fifth(table), modes, "value", side=side)


def ratings(name: str) -> Task:
    return _of_dataset(f"{name}, with {'cities' if name == 'yelp' else 'genres'}", load_dataset(name), (1,))


def plain_ratings() -> Task:
    return _of_dataset("ml-100k by week, without genres", load_dataset("ml-100k"), ())


def large_ratings() -> list[Task]:
    return [_of_dataset(data.name, data, ()) for data in movielens_1m_copies()]


def kinship() -> Task:
    table = _read("kinship", "terms.csv.gz")
    return _cut("kinship", table, pl.col("random10") == 1, ["ego", "alter", "term"], "used")


def _new_only(task: Task) -> Task:
    pair = task.ids[:2]
    return task._replace(test=task.test.join(task.train, on=pair, how="anti"), barred=task.train.select(pair).unique())


def _of_known_users(task: Task) -> Task:
    return task._replace(test=task.test.join(task.train, on=task.ids[0], how="semi"))


def plays() -> Task:
    table = _read("lastfm", "plays.csv.gz")
    return _new_only(_cut("lastfm, presence only", table, pl.col("random20") == 1, ["user", "artist"], None))


def clicks() -> Task:
    table = film_ratings()
    return _new_only(_cut("ml-100k as clicks", table, _a_fifth(table), ["user", "movie"], None))


def film_ratings() -> pl.DataFrame:
    data = load_dataset("ml-100k")
    return pl.DataFrame({**dict(zip(("user", "movie"), data.indices.T)), "rating": data.values})


def well_rated() -> Task:
    """Every training row is a click, and the wanted films are the test rows with four or five stars."""
    task = clicks()
    liked = task.test.join(film_ratings().filter(pl.col("rating") >= 4), on=task.ids, how="semi")
    return task._replace(name="ml-100k as clicks, the well-rated films", test=liked)


def timed_clicks(unit: str) -> Task:
    """By day, the latest tenth of all rows is held out; by second, each user's last film."""
    names = ["user", "movie", "rating", "time"]
    table = pl.read_csv(folder("ml-100k") / "u.data", separator="\t", has_header=False, new_columns=names)
    table = table.with_columns(pl.from_epoch("time")).sort("time", maintain_order=True)
    name, is_test = {
        "day": ("by day, the latest tenth", pl.int_range(pl.len()) >= 0.9 * pl.len()),
        "second": ("by second, each user's last film", pl.col("user").is_last_distinct()),
    }[unit]
    task = _cut(f"ml-100k as clicks {name}", table, is_test, ["user", "movie", f"time:{unit}"], None)
    return _new_only(task)


def baskets(new_only: bool) -> Task:
    name, table = (
        "groceries, " + ("new products" if new_only else "the next four weeks"),
        _read("groceries", "groceries.csv.gz"),
    )
    task = _of_known_users(_cut(name, table, pl.col("future") == 1, ["household", "product", "date:day"], None))
    return _new_only(task) if new_only else task


def hidden_products() -> Task:
    table, products = _read("groceries", "groceries.csv.gz"), _read("groceries", "products.csv.gz")
    hidden, side = products.filter(pl.col("hidden") == 1)["product"], {"product": products.select("product", "text")}
    is_test, modes = pl.col("product").is_in(hidden.implode()), ["household", "product", "date:day"]
    task = _cut("groceries, hidden products by their text", table, is_test, modes, None, side=side)
    return _of_known_users(task)._replace(candidates=hidden)


def facts() -> Task:
    table, modes = _read("small", "umls.csv.gz"), ["head", "relation", "tail"]
    train, test = (table.filter(pl.col("part") == part).select(modes) for part in ("train", "test"))
    return Task("umls", train, test, modes, None, barred=table.select(modes))
