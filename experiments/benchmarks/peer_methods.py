"""Each contender as `prepare(problem, **settings)`, which returns its timed `fit` and its `predict`.

Converting data into a library's own format is not timed. Imports are local, so that a process loads only the
library it measures.
"""

import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class Problem(NamedTuple):
    """Training entries in stream order, with a dense matrix or None per mode."""

    shape: list[int]
    indices: np.ndarray
    values: np.ndarray
    steps: np.ndarray
    side: list[Any]


Contender = tuple[Callable[[], Any], Callable[[Any, np.ndarray], Any]]


def bayesian(problem: Problem, effort: float = 1.0) -> Contender:
    import jax

    import siita_jax as sj
    from siita_jax.cli.runtime import use_compilation_cache

    use_compilation_cache()
    side = [a if a is None or (a != 0).mean() > 0.5 else scipy.sparse.csr_array(a) for a in problem.side]
    learner, entries = sj.bayesian_siita(effort=effort), sj.Entries(problem.indices, problem.values)
    stream = sj.Stream.from_labels(entries, problem.steps)

    def fit() -> Any:
        state = learner.init(jax.random.key(0), problem.shape, side)
        run = learner.step(state, entries, side) if stream.steps == 1 else sj.run_stream(learner, state, stream, side)
        return jax.block_until_ready(run[0])

    return fit, lambda state, cells: learner.predict(state, cells, side)


def default(problem: Problem, effort: float = 1.0) -> Contender:
    import siita_jax as sj
    from siita_jax.cli.runtime import use_compilation_cache

    use_compilation_cache()
    names = ["first", "second", "time"][: len(problem.shape)]
    table = {**dict(zip(names, problem.indices.T)), "value": problem.values}
    modes, side = [*names[:2], "time:step"][: len(names)], {n: a for n, a in zip(names, problem.side) if a is not None}
    return (
        lambda: sj.Model.fit(table, modes, "value", side, effort=effort),
        lambda model, cells: model.predict(cells)["prediction"],
    )


def river(problem: Problem, rate: float, l2: float) -> Contender:
    from river import optim, reco

    rows = list(zip(*problem.indices[:, :2].T.tolist(), problem.values.tolist()))

    def fit() -> Any:
        model = reco.BiasedMF(10, optim.SGD(rate), optim.SGD(rate), l2_bias=l2, l2_latent=l2, seed=0)
        for user, item, value in rows:
            model.learn_one(user, item, value)
        return model

    return fit, lambda model, cells: [model.predict_one(*cell) for cell in cells[:, :2].tolist()]


def surprise(problem: Problem, factors: int, rate: float, l2: float) -> Contender:
    import pandas as pd
    import surprise as library

    frame = pd.DataFrame({"user": problem.indices[:, 0], "item": problem.indices[:, 1], "value": problem.values})
    train = library.Dataset.load_from_df(frame, library.Reader(rating_scale=(1, 5))).build_full_trainset()
    return (
        lambda: library.SVD(factors, lr_all=rate, reg_all=l2, random_state=0).fit(train),
        lambda model, cells: [model.predict(*cell).est for cell in cells[:, :2].tolist()],
    )


def cmfrec(problem: Problem, factors: int, l2: float, side: bool) -> Contender:
    from cmfrec import CMF

    matrix = scipy.sparse.coo_matrix((problem.values, tuple(problem.indices[:, :2].T)), problem.shape[:2])
    features = problem.side[:2] if side else ()
    return (
        lambda: CMF(factors, l2, w_user=10, w_item=10, verbose=False).fit(matrix, *features),
        lambda model, cells: model.predict(cells[:, 0], cells[:, 1]),
    )


def myfm(problem: Problem, iterations: int, side: bool = True) -> Contender:
    """Rank 10. Gibbs sampling leaves no step size or penalty to tune."""
    import myfm as library

    blocks = [[scipy.sparse.eye_array(rows, format="csr")] for rows in problem.shape]
    for block, features in zip(blocks, problem.side):
        block += [scipy.sparse.csr_array(features)] if side and features is not None else []

    def design(cells: np.ndarray) -> Any:
        return scipy.sparse.csr_matrix(
            scipy.sparse.hstack([a[rows] for block, rows in zip(blocks, cells.T) for a in block])
        )

    train, groups = design(problem.indices), [a.shape[1] for block in blocks for a in block]
    return (
        lambda: library.MyFMRegressor(10).fit(train, problem.values, n_iter=iterations, group_shapes=groups),
        lambda model, cells: model.predict(design(cells)),
    )


def tensorly(problem: Problem, rank: list[int], iterations: int) -> Contender:
    import tensorly as library

    tensor, mask, mean = np.zeros(problem.shape), np.zeros(problem.shape), problem.values.mean()
    tensor[tuple(problem.indices.T)], mask[tuple(problem.indices.T)] = problem.values - mean, 1
    return (
        lambda: library.decomposition.tucker(tensor, rank, mask=mask, n_iter_max=iterations, tol=1e-6, random_state=0),
        lambda model, cells: library.tucker_to_tensor(model)[tuple(cells.T)] + mean,
    )


def measure(name: str, path: str, settings: str, fits: int) -> dict[str, float]:
    """The RMSE on the file's held-out cells, and the time of the fastest of `fits` fits."""
    stored = np.load(path)
    side = [stored.get(f"side{mode}") for mode in range(len(stored["shape"]))]
    problem = Problem(stored["shape"].tolist(), stored["indices"], stored["values"], stored["steps"], side)
    fit, predict = globals()[name](problem, **json.loads(settings))
    times = []
    for _ in range(fits):
        began = time.perf_counter()
        model = fit()
        times.append(time.perf_counter() - began)
    errors = np.asarray(predict(model, stored["cells"])) - stored["answers"]
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "fit_seconds": min(times)}
