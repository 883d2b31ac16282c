"""Point estimates of a sparse tensor's CP factors: a spectral start, and ridge regression a mode at a time.

It is all NumPy, since it compiles nothing and spends its time in matrix products.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from siita_jax.algebra.gaussian import triangle
from siita_jax.backend.keys import in_order, runs
from siita_jax.backend.threads import in_parallel

Factors = list[Float[np.ndarray, "_rows rank"]]
_SMALLEST_BLOCK, _LARGEST_BLOCK = 2**12, 2**16  # Entries. A smaller one would not repay its calls.
_CONDENSING = np.geomspace(0.1, 0.001, 100)  # A penalty for each sweep.
_KRYLOV_STEPS = 6
_CLIP = 2  # Standard deviations. One large value would otherwise have an eigenvector of its own.


def terms(factors: Factors, indices: Int[np.ndarray, "n order"]) -> Float[np.ndarray, "n rank"]:
    """Πₙ factors[n][iₙ, r]. A cell's value is the sum over r."""
    return _product(factors, indices.T)


def values_at(factors: Factors, indices: Int[np.ndarray, "n order"]) -> Float[np.ndarray, " n"]:
    parts, ones = np.array_split(indices, len(indices) // _LARGEST_BLOCK + 1), np.ones_like(factors[0][0])
    return np.concatenate(list(in_parallel(lambda part: terms(factors, part) @ ones, parts)))


def _product(factors: Factors, columns: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    product = factors[0].take(columns[0], 0, mode="clip")
    for factor, column in zip(factors[1:], columns[1:]):
        product *= factor.take(column, 0, mode="clip")
    return product


class Block(NamedTuple):
    """Rows with about as many entries each. Padding has the value 0, and indices beyond the other modes' rows."""

    rows: Int[np.ndarray, " rows"]
    others: list[Int[np.ndarray, "rows length"]]
    values: Float[np.ndarray, "rows length"]


def blocks_of(indices: np.ndarray, values: np.ndarray, shape: Sequence[int], mode: int) -> list[Block]:
    order, counts = in_order(indices[:, [mode]]), np.bincount(indices[:, mode])
    firsts, rows, blocks = np.cumsum(counts) - counts, np.argsort(-counts)[: np.count_nonzero(counts)], []
    while len(rows):
        length = counts[rows[0]]
        alike = np.count_nonzero(2 * counts[rows[: _LARGEST_BLOCK // length + 1]] > length)
        own, rows = np.split(rows, [max(alike, _SMALLEST_BLOCK // length)])
        is_entry = np.arange(length) < counts[own, None]
        places = order.take(firsts[own, None] + np.arange(length), mode="clip")
        others = [np.where(is_entry, indices[:, n].take(places), size) for n, size in enumerate(shape) if n != mode]
        blocks.append(Block(own, others, values.take(places) * is_entry))
    return blocks


def _other_factors(factors: Factors, mode: int) -> Factors:
    """Each with a row of zeros for the padding."""
    return [np.vstack([other, np.zeros_like(other[:1])]) for n, other in enumerate(factors) if n != mode]


def grams(blocks: Sequence[Block], factors: Factors, mode: int) -> Float[np.ndarray, "rows packed"]:
    """ΦᵀΦ for each row of `mode`, where Φ has the product of the other rows for each of its entries."""
    others, (first, second) = _other_factors(factors, mode), triangle(factors[mode].shape[1])
    found = np.zeros((len(factors[mode]), len(first)), factors[mode].dtype)

    def fill(block: Block) -> None:
        design = _product(others, block.others)
        found[block.rows] = (design.swapaxes(1, 2) @ design)[:, first, second]

    list(in_parallel(fill, blocks))
    return found


def solved(blocks: Sequence[Block], factors: Factors, mode: int, penalty: float) -> Float[np.ndarray, "rows rank"]:
    """Each row of `mode` as (ΦᵀΦ + penalty·I)⁻¹·Φᵀy."""
    factor, others = np.zeros_like(factors[mode]), _other_factors(factors, mode)
    diagonal = np.arange(factor.shape[1])

    def solve(block: Block) -> None:
        design = _product(others, block.others)
        gram, target = design.swapaxes(1, 2) @ design, design.swapaxes(1, 2) @ block.values[:, :, None]
        gram[:, diagonal, diagonal] *= 1.0001  # Rounding could leave it singular.
        gram[:, diagonal, diagonal] += penalty
        factor[block.rows] = np.linalg.solve(gram, target)[:, :, 0]

    list(in_parallel(solve, blocks))
    return factor


def condensed(factors: Factors) -> Factors:
    """Nearly the same tensor, in which components that share one job have become one, and the others 0.

    It is ridge CP of the factors' own dense tensor, which needs only their small Gram matrices.
    """
    sizes = np.array([np.linalg.norm(factor, axis=0) for factor in factors], np.float64) + 1e-12
    strengths, power = sizes.prod(0), 1 / len(factors)
    bases, cores = zip(*(np.linalg.qr(f / s * (strengths / strengths.max()) ** power) for f, s in zip(factors, sizes)))
    found, identity = list(cores), np.eye(len(strengths))
    for penalty in _CONDENSING:
        for mode, core in enumerate(cores):
            others = [n for n in range(len(cores)) if n != mode]
            cross, gram = (math.prod(found[n].T @ own[n] for n in others) for own in (cores, found))
            found[mode] = np.linalg.solve(gram + penalty * identity, cross @ core.T).T
    return [(basis @ own * strengths.max() ** power).astype(factors[0].dtype) for basis, own in zip(bases, found)]


def balanced(factors: Factors) -> Factors:
    """The same tensor with its strongest component first, and each equally large in all modes."""
    sizes = np.array([np.sqrt((factor**2).mean(0)) + 1e-6 for factor in factors])
    even, order = sizes.prod(0) ** (1 / len(factors)), np.argsort(-sizes.prod(0))
    return [(factor * (even / size))[:, order] for factor, size in zip(factors, sizes)]


class Unfolding(NamedTuple):
    """A mode's fibres with several entries, as the rows of a sparse matrix X. `places` are its cells' entries."""

    places: np.ndarray
    columns: np.ndarray
    edges: np.ndarray
    size: int

    @classmethod
    def of(cls, indices: np.ndarray, size: int, mode: int) -> "Unfolding":
        order, is_first = runs(np.delete(indices, mode, 1))
        is_shared = ~(is_first & np.append(is_first[1:], True))
        places, edges = order[is_shared], np.flatnonzero(np.append(is_first[is_shared], True))
        return cls(places, indices[:, mode].take(places), edges.astype(indices.dtype), size)

    def spectrum(self, values: np.ndarray, start: Float[np.ndarray, "rows rank"]) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues from both ends of XᵀX without its diagonal, rising, and their vectors; by block Lanczos.

        Off the diagonal it sums the products of two entries of a fibre. So however few cells are seen, its expectation
        is spanned by the mode's factor (Montanari and Sun 2018). Noise gives eigenvalues of both signs alike.
        """
        cells = values.take(self.places).clip(-(bound := _CLIP * values.std()), bound)
        matrix = scipy.sparse.csr_array((cells, self.columns, self.edges), (len(self.edges) - 1, self.size))
        diagonal = np.bincount(self.columns, cells**2, self.size).astype(cells.dtype)[:, None]
        basis, images = start[:, :0], [start]
        while basis.shape[1] < min(self.size, _KRYLOV_STEPS * start.shape[1]):
            fresh = np.linalg.qr(np.hstack([basis, images[-1]]))[0][:, basis.shape[1] :]
            basis = np.hstack([basis, fresh])
            images.append(matrix.T @ (matrix @ fresh) - diagonal * fresh)
        eigenvalues, rotation = np.linalg.eigh(basis.T @ np.hstack(images[1:]))
        return eigenvalues, basis @ rotation
