"""Other libraries, each as a function from a problem and its settings to a `fit` and a `predict`.

Imports are local, so that only the libraries that a benchmark uses need be installed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class Problem(NamedTuple):
    """Training entries in stream order, with a dense matrix or None per mode."""

    shape: list[int]
    indices: np.ndarray
    values: np.ndarray
    side: list[Any]


Contender = tuple[Callable[[], Any], Callable[[Any, np.ndarray], Any]]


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
