"""The matrix that a fit runs on, made from X. A sparse X stays sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from proxserve.solver import Term
from proxserve.solver.arrays import Floats, Matrix, canonical_matrix, with_ones
from proxserve.solver.backends.cpu.threads import blas_threads, factor_threads, in_parallel, lanes_for

BLOCK_ENTRIES = 250_000  # of the centred copy that a Gram product makes at a time
LIFT = 1e-14  # on the diagonal of a Gram matrix, which may be singular
TALL = 1.5  # rows for each column, from which many fits are cheaper on the Gram matrix's factor
MOST_COLUMNS = 4000
NARROW = 500  # columns, up to which even one fit is


def column_means(X: Any, weights: Floats) -> Floats:
    with blas_threads(1):  # more would go on spinning, and slow the fit
        return weights @ X / weights.sum()


@dataclass(frozen=True)
class Design:
    """The scores are A x. x holds the coefficients, and then, if `ones`, a constant.

    Dense columns are centred if there is an intercept, since one far from 0 is nearly parallel to the ones.
    """

    A: Matrix
    means: Floats
    ones: bool

    @staticmethod
    def of(X: Any, weights: Floats, intercept: bool, ones: bool = True) -> "Design":
        """Least squares needs no `ones` beside centred columns, if its targets are centred too."""
        rows, columns = X.shape
        if sp.issparse(X):
            A = canonical_matrix(X, "X")
            return Design(with_ones(A) if intercept else A, np.zeros(columns), intercept)
        if not intercept:
            return Design(np.ascontiguousarray(X), np.zeros(columns), False)
        means = column_means(X, weights)
        A = np.empty((rows, columns + ones))
        np.subtract(X, means, out=A[:, :columns])
        A[:, columns:] = 1
        return Design(A, means, ones)

    def split(self, x: Floats) -> tuple[Floats, Any]:
        """The coefficients and the intercept, of one x or of each row of several."""
        coef = x[..., : len(self.means)]
        return coef, (x[..., -1] if self.ones else 0.0) - coef @ self.means

    def start(self, earlier: Any, shift: float = 0.0) -> Any:
        """The x of some coefficients and their intercept."""
        if earlier is None:
            return None
        coef = earlier[:-1]
        return np.append(coef, earlier[-1] + coef @ self.means - shift) if self.ones else coef


@dataclass(frozen=True)
class Squares:
    """A weighted least-squares fit. Its intercept is the design's plus `shift`."""

    design: Design
    loss: Term
    shift: float

    @staticmethod
    def of(design: Design, y: Floats, weights: Floats, intercept: bool) -> "Squares":
        shift = float(weights @ y / weights.sum()) if intercept else 0.0
        return Squares(design, Term("square", b=y - shift, c=weights), shift)


@dataclass(frozen=True)
class Moments:
    """The weighted sums of [X y], less `centre`, and of their products. Those of rows can be added and taken away."""

    centre: Floats
    weight: float
    sums: Floats
    products: Floats

    @staticmethod
    def suit(X: Any) -> bool:
        rows, columns = X.shape
        return not sp.issparse(X) and rows >= TALL * columns and columns <= MOST_COLUMNS

    @staticmethod
    def of(X: Any, y: Floats, weights: Floats, centre: Floats, rows: Any = None) -> "Moments":
        side = len(centre)
        count = len(y) if rows is None else len(rows)
        height = max(BLOCK_ENTRIES // side, side)
        lanes = min(lanes_for(count * side), -(-count // height))

        def share(lane: int) -> tuple[Floats, Floats]:
            sums = np.zeros(side)
            products = np.zeros((side, side))
            room = np.empty((min(height, count), side))
            for top in range(lane * height, count, lanes * height):
                some = slice(top, top + height) if rows is None else rows[top : top + height]
                block = room[: len(weights[some])]
                np.subtract(X[some], centre[:-1], out=block[:, :-1])
                block[:, -1] = y[some] - centre[-1]
                sums += weights[some] @ block
                if (weights[some] != 1).any():
                    block *= np.sqrt(weights[some])[:, None]
                products += block.T @ block
            return sums, products

        with blas_threads(1):
            sums, products = (np.sum(parts, axis=0) for parts in zip(*in_parallel(share, range(lanes)), strict=True))
        return Moments(centre, float(weights.sum() if rows is None else weights[rows].sum()), sums, products)

    def plus(self, other: "Moments", sign: float = 1.0) -> "Moments":
        sums, products = self.sums + sign * other.sums, self.products + sign * other.products
        return Moments(self.centre, self.weight + sign * other.weight, sums, products)

    def squares(self, intercept: bool) -> Squares | None:
        """The same fit with a row for each column: R'R is the Gram matrix. None if rounding has spoilt it."""
        means = self.sums / self.weight * intercept
        gram = self.products - self.weight * np.outer(means, means)
        constant = gram.diagonal() <= 1e-13 * self.products.diagonal()
        gram[constant] = gram[:, constant] = 0
        gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + LIFT * np.sqrt(len(gram))) + constant
        with factor_threads(len(gram)):
            R, failed = lapack.dpotrf(gram.T, overwrite_a=True)
        if failed:
            return None
        R[:, constant] = 0
        means += self.centre
        return Squares(
            Design(np.ascontiguousarray(R[:, :-1]), means[:-1], False), Term("square", b=R[:, -1]), means[-1]
        )

    def rounding(self, coef: Floats) -> Any:
        """About how far a sum of squares from these moments may be off, for each row of coefficients."""
        lengths = np.sqrt(abs(self.products.diagonal()))
        return LIFT * np.sqrt(len(lengths)) * (coef**2 @ lengths[:-1] ** 2 + lengths[-1] ** 2)
