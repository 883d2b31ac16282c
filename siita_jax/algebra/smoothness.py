"""From features, places, similarities or links to the paper's side matrix A.

A Gaussian prior on U makes the rows of A·U a Gaussian process whose kernel is A·Aᵀ. So each function here finds an A
with A·Aᵀ ≈ K, for a kernel K that says how alike two ids should be.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from siita_jax.errors import InputError

EXPONENTIAL, GAUSSIAN = "exponential", "gaussian"
COLUMNS, LANDMARKS = 96, 384
_FAINT = 1e-6  # Of the largest eigenvalue; a smaller one is rounding.
_PIECE = 2**13  # Rows at once.


def products(left: Any, right: Any) -> np.ndarray:
    """Of each row on the left with each on the right. Either may be sparse."""
    left, right = (
        m.toarray() if scipy.sparse.issparse(m) and 8 * m.nnz > np.prod(m.shape) else m for m in (left, right)
    )
    found = left @ right.T
    return found.toarray() if scipy.sparse.issparse(found) else np.asarray(found)


def squared_distances(left: Any, right: Any) -> np.ndarray:
    own, other = (np.asarray((points * points).sum(1)) for points in (left, right))
    squares = (sizes := own[:, None] + other) - 2 * products(left, right)
    return np.where(squares > 1e-13 * sizes, squares, 0)


def typical_distance(squares: np.ndarray) -> float:
    return float(np.sqrt(np.median(squares[squares > 0]))) if squares.any() else 1.0


def scaled(points: Any, factors: Any) -> Any:
    """With each column times its factor."""
    diagonal = scipy.sparse.diags_array(np.broadcast_to(factors, points.shape[1]).astype(float))
    return points @ diagonal.tocsr()


class Kernel(NamedTuple):
    """As in `process.py`, with a number for all features or an array of one for each. The default is linear."""

    variance: float = 0.0
    power: float = 1.0
    scales: Any = 0.0
    trends: Any = 1.0

    @classmethod
    def of_length(cls, form: str, length: float) -> "Kernel":
        return cls(1.0, 1.0, length**-2, 0.0) if form == EXPONENTIAL else cls(1.0, 2.0, length**-2 / 2, 0.0)

    def __call__(self, left: Any, right: Any) -> np.ndarray:
        found = products(left, scaled(right, self.trends))
        if not self.variance:
            return found
        squares = squared_distances(*(scaled(points, np.sqrt(self.scales)) for points in (left, right)))
        return found + self.variance * np.exp(-(squares ** (self.power / 2)))


class Basis(NamedTuple):
    """Nyström's map a(x) = k(x, landmarks)·projection. It places an id that arrives later without a refit."""

    kernel: Kernel
    landmarks: Any
    projection: np.ndarray

    @classmethod
    def of(cls, kernel: Kernel, landmarks: Any, columns: int = COLUMNS) -> "Basis":
        return cls(kernel, landmarks, _projection(kernel(landmarks, landmarks), columns))

    def __call__(self, points: Any) -> np.ndarray:
        pieces = (points[first : first + _PIECE] for first in range(0, max(points.shape[0], 1), _PIECE))
        return np.concatenate([self.kernel(piece, self.landmarks) @ self.projection for piece in pieces])


def _projection(among_landmarks: np.ndarray, columns: int) -> np.ndarray:
    """K^(−1/2), over the largest eigenvalues, and then turned so that all columns of A are about as large.

    A learner that standardises A's columns would otherwise undo the kernel's spectrum.
    """
    values, vectors = np.linalg.eigh((among_landmarks + among_landmarks.T) / 2)
    kept = np.flatnonzero(values > _FAINT * abs(values[-1]))[::-1][:columns]
    if not len(kept):
        return np.zeros((len(values), 1))
    vectors = vectors[:, kept] * np.where(vectors[np.abs(vectors[:, kept]).argmax(0), kept] < 0, -1, 1)
    return scipy.fft.dct(vectors / np.sqrt(values[kept]), type=4, norm="ortho", axis=1)


def spread_over(rows: np.ndarray, most: int = LANDMARKS) -> np.ndarray:
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).permutation(rows)[:most])


def kernel_basis(landmarks: Any, form: str, width: float, columns: int = COLUMNS) -> Basis:
    """`width` is in typical distances between the landmarks."""
    length = width * typical_distance(squared_distances(landmarks, landmarks))
    return Basis.of(Kernel.of_length(form, length), landmarks, columns)


def given_basis(similarities: Any, landmarks: np.ndarray, columns: int = COLUMNS) -> Basis:
    """For rows that are the kernel itself. `similarities` has the landmarks' rows, and `landmarks` their columns."""
    shape = len(landmarks), similarities.shape[1]
    picks = scipy.sparse.csr_array((np.ones(len(landmarks)), (np.arange(len(landmarks)), landmarks)), shape)
    return Basis(Kernel(), picks, _projection(products(similarities, picks), columns))


def rebuilt(basis: Basis, before: Any, after: Any, picks_columns: bool) -> Basis:
    """With no landmarks but points `after`, which it maps about as `basis` mapped them `before`.

    If it `picks_columns`, as a `given_basis` does, it keeps those that the points still use.
    """
    some = spread_over(np.arange(after.shape[0]), 4 * LANDMARKS)
    if picks_columns and not basis.kernel.variance and (basis.landmarks.data == 1).all():
        landmarks = basis.landmarks[np.flatnonzero(basis.landmarks @ abs(after).sum(0))]
    else:
        landmarks = after[spread_over(some)]
    projection = np.linalg.lstsq(basis.kernel(after[some], landmarks), basis(before[some]), _FAINT**1.5)[0]
    return Basis(basis.kernel, landmarks, projection)


def _checked(matrix: Any, name: str, is_square: bool = False) -> Any:
    is_sparse = scipy.sparse.issparse(matrix)
    matrix = scipy.sparse.csr_array(matrix, dtype=float) if is_sparse else np.ma.asarray(matrix, float).filled(np.nan)
    if matrix.ndim != 2 or not matrix.shape[0] or (is_square and matrix.shape[0] != matrix.shape[1]):
        raise InputError(f"`{name}` needs a row{' and a column' * is_square} for each id; its shape is {matrix.shape}.")
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise InputError(f"`{name}` has a number that is masked or not finite.")
    return matrix


def checked_links(links: Any) -> Any:
    """Sparse and symmetric."""
    links = scipy.sparse.csr_array(_checked(links, "links", is_square=True))
    if links.data.min(initial=0) < 0:
        raise InputError("The weights of `links` must not be negative.")
    return links.maximum(links.T)


def _known(rows: int, known: int | None) -> np.ndarray:
    if known is not None and not 0 < known <= rows:
        raise InputError(f"`known` must be from 1 to the {rows:,} rows; got {known}.")
    return spread_over(np.arange(known or rows))


def kernel_features(
    features: Any, width: float = 1.0, *, kernel: str = GAUSSIAN, columns: int = COLUMNS, known: int | None = None
) -> np.ndarray:
    """A side matrix under which ids with close features get close factors. The cost is linear in the ids.

    Args:
      features: a row per id, dense or sparse. Distances are Euclidean, so put the columns on a common scale.
      width: the kernel's length, in median distances between ids.
      kernel: "gaussian", or the rougher "exponential".
      columns: the most columns of the result.
      known: only the first so many rows define the columns. Their rows then stay the same as more ids are appended.

    Returns:
      A dense matrix A with a row for each id. A·Aᵀ is about the kernel matrix.

    Example:
      >>> side = kernel_features([[0.0], [0.1], [3.0]])
      >>> (side @ side.T).round(2)[0]
      array([1.  , 1.  , 0.59])
    """
    features = _checked(features, "features")
    if kernel not in (GAUSSIAN, EXPONENTIAL) or not width > 0 or columns < 1:
        raise InputError(f'The kernel is "{GAUSSIAN}" or "{EXPONENTIAL}", and `width` and `columns` are positive.')
    return kernel_basis(features[_known(features.shape[0], known)], kernel, width, columns)(features)


def similarity_features(similarities: Any, *, columns: int = COLUMNS, known: int | None = None) -> np.ndarray:
    """A side matrix under which similar ids get close factors.

    Args:
      similarities: a square matrix, with a row and a column for each id.
      columns: the most columns of the result.
      known: only the first so many rows define the columns. Their rows then stay the same as more ids are appended.

    Returns:
      A dense matrix A with a row for each id. A·Aᵀ is about `similarities`.
    """
    similarities = _checked(similarities, "similarities", is_square=True)
    landmarks = _known(similarities.shape[0], known)
    return given_basis(similarities[landmarks], landmarks, columns)(similarities)


def graph_features(links: Any, hops: int = 1) -> Any:
    """A side matrix under which linked ids get close factors.

    Args:
      links: a square matrix of weights, dense or sparse. A link that is given one way holds both ways.
      hops: the length of a random walk over the links. At each hop the walk may also stand still.

    Returns:
      A sparse matrix, whose row i says where a walk from id i ends.
    """
    if hops < 1:
        raise InputError(f"`hops` must be at least 1; got {hops}.")
    links = checked_links(links)
    links = links / (np.median(links.data[links.data > 0]) if links.data.any() else 1)
    links = links.maximum(scipy.sparse.eye_array(links.shape[0]))
    return scipy.sparse.linalg.matrix_power(scipy.sparse.diags_array(1 / links.sum(1)).tocsr() @ links, hops)
