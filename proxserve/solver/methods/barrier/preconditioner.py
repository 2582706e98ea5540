"""A Cholesky factorization of the significant part of the Newton system, on its shorter side.

The system is V + B'B, with V diagonal and a line of B for each square. A line that is light beside the others is left
out. On the columns' side, so is a column whose own stiffness outweighs its lines'. On the lines' side the inverse is
Woodbury's: (V + B'B)^-1 = V^-1 - V^-1 B'(I + B V^-1 B')^-1 B V^-1.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from proxserve.solver.arrays import Floats, Ints, Mask, Matrix
from proxserve.solver.backends.cpu.panels import outer_gram
from proxserve.solver.backends.cpu.space import HOST
from proxserve.solver.backends.cpu.threads import factor_threads
from proxserve.solver.backends.interface import Array, Solve, Space
from proxserve.solver.methods.barrier.squares import Squares

EXACT_FLOPS = 1e9  # a system that costs no more is factorized whole, in float64
LARGEST_SIDE = 8_000  # 0.5 GB in float64
COPY_ENTRIES = 64_000_000  # of the long lines, or of any that come from other hosts
OUTWEIGHED = 2.0  # a column is left out if its own stiffness is so many times its lines'
LEAST_STIFFNESS = 1e-3  # of its lines': what is assumed of any column, in judging a line
LIGHT = 0.3  # a line is left out if it adds less than this share to the stiffness in any direction
PANEL_SLOWDOWN = 15  # of a sparse product, against its multiplications inside BLAS
DENSE_LINE = 0.2  # share of the columns, from which a line goes through BLAS
SHORT_LINE = 100  # entries
SPARSE_SLOWDOWN = 500  # flops of BLAS, that a sparse solve costs for each unknown
SHARPEST = 2  # the level from which it works in float64


class Preconditioner:
    """It begins rough and in single precision, and is sharpened for good when that proves too little."""

    def __init__(self) -> None:
        self._level = 0
        self.cheap = False  # and so exact

    def sharpen(self) -> bool:
        """Returns whether that changes anything."""
        self._level += 1
        return self._level <= SHARPEST and not self.cheap

    def factor(self, squares: Squares) -> Solve:
        A = squares.A
        n = A.shape[1]
        size = len(squares.diagonal)
        own, sums = squares.own.power(2), squares.sums.power(2)
        shared = own.sum(axis=0)
        shared[:n] += A.column_squares(sums.sum(axis=0))
        total = shared + squares.diagonal

        columns = np.arange(size)
        self.cheap = _column_flops(squares, size) <= EXACT_FLOPS
        if not self.cheap:
            roughness = 0.1**self._level
            columns = _significant(OUTWEIGHED / roughness * shared / squares.diagonal, n)
            softness = 1 / (squares.diagonal + roughness * LEAST_STIFFNESS * shared)
            scores = sums @ A.sinkhorn_sweep(softness[:n])[0] + own @ softness
            squares = squares.lines((scores > roughness * LIGHT) | (squares.row_counts > 1))
        flops = {partial(_by_columns, squares, columns, total): _column_flops(squares, len(columns))}
        if not self.cheap:
            flops[partial(_by_lines, squares, shared)] = _line_flops(squares)
            flops[partial(_by_long_lines, squares)] = _long_line_flops(squares)
        factorize = min(flops, key=flops.__getitem__)
        for dtype in (np.float64,) if self.cheap or self._level >= SHARPEST else (np.float32, np.float64):
            if solve := factorize(dtype):
                return solve
            self._level = max(self._level, SHARPEST)
        raise np.linalg.LinAlgError("the Newton system is singular")


def _significant(scores: Floats, n: int) -> Ints:
    """The columns of x that score over 1, and all other unknowns; but no more than a factorization can hold."""
    scores = np.concatenate([scores[:n], np.full(len(scores) - n, 1e300)])
    count = min(max(int(np.count_nonzero(scores > 1)), 1), LARGEST_SIDE)
    return np.sort(np.argsort(-scores, kind="stable")[:count])


def _column_flops(squares: Squares, side: int) -> float:
    return float(np.count_nonzero(squares.row_counts) + side / 3) * side**2


def _line_flops(squares: Squares) -> float:
    side = squares.sums.shape[0]
    m, n = squares.A.shape
    filled = squares.A.entries / max(m * n, 1)
    if not 0 < side <= LARGEST_SIDE or (not squares.A.local and side * n * filled > COPY_ENTRIES):
        return np.inf
    return (min(1, PANEL_SLOWDOWN * filled**2) * n + side / 3) * side**2


def _is_short(squares: Squares) -> Mask:
    return (squares.row_counts == 0) & (np.diff(squares.own.indptr) <= SHORT_LINE)


def _long_line_flops(squares: Squares) -> float:
    short = _is_short(squares)
    side = len(short) - int(short.sum())
    size = len(squares.diagonal)
    if not short.any() or not 0 < side <= LARGEST_SIDE or side * size > COPY_ENTRIES:
        return np.inf
    return (4 * size + side / 3) * side**2 + SPARSE_SLOWDOWN * side * size


def _by_columns(squares: Squares, columns: Ints, total: Floats, dtype: type) -> Solve | None:
    """`total` is the diagonal of the whole system."""
    side = len(columns)
    scale = 1 / np.sqrt(total[columns])
    in_x = int(np.searchsorted(columns, squares.A.shape[1]))
    own = sp.csr_array(squares.own[:, columns] @ sp.diags_array(scale))
    reaching = (squares.row_counts > 0) | (np.diff(own.indptr) > DENSE_LINE * side)
    space = squares.A.space
    gram = space.written_out(sp.csr_array(own[~reaching].T @ own[~reaching]), dtype)
    squares.A.add_gram(own[reaching], squares.sums[reaching], columns[:in_x], scale[:in_x], gram)
    if (inverse := _inverse(space, gram, squares.diagonal[columns] * scale**2)) is None:
        return None
    total, columns, scale = map(space.put, (total, columns, scale))

    def solve(residual: Array) -> Array:
        answer = residual / total
        answer[columns] = inverse(residual[columns] * scale) * scale
        return answer

    return solve


def _written_out(squares: Squares, scale: Floats, dtype: type) -> Matrix:
    """B diag(scale): in CSR if A is sparse and not on a GPU."""
    A, sums = squares.A, squares.sums
    n = A.shape[1]
    own = sp.csr_array(squares.own @ sp.diags_array(scale), dtype=dtype)
    if not (A.sparse and A.space.on_host):
        B = A.space.written_out(own, dtype)
        A.add_combinations(sums, np.arange(n), scale[:n], B)
        return B
    if (squares.row_counts <= 1).all():
        rows, repeats = np.unique(sums.indices, return_inverse=True)
        picked = A.select(rows.astype(np.int64)).scaled(np.ones(len(rows)), scale[:n], dtype)[repeats]
        picked.data *= np.repeat(sums.data.astype(dtype), np.diff(picked.indptr))
        B = sp.csr_array((picked.data, picked.indices, picked.indptr[sums.indptr]), (sums.shape[0], n))
    else:
        rows = np.unique(sums.indices).astype(np.int64)
        B = sums[:, rows].astype(dtype) @ A.select(rows).scaled(np.ones(len(rows)), scale[:n], dtype)
    B.resize(own.shape)
    return B + own if own.nnz else B


def _by_lines(squares: Squares, shared: Floats, dtype: type) -> Solve | None:
    """`shared` is the diagonal of B'B. A column with no stiffness of its own gets as little as the precision allows."""
    scale = 1 / np.sqrt(squares.diagonal + np.finfo(dtype).eps ** 0.75 * shared)
    space = squares.A.space
    B = _written_out(squares, scale, dtype)
    if sp.issparse(B):
        gram = outer_gram(B)
    else:
        space.add_gram(B.T, gram := space.xp.zeros((len(B), len(B)), dtype))
    if (inverse := _inverse(space, gram, np.ones(len(gram)))) is None:
        return None
    lines = squares.A.like(B)
    scale = space.put(scale)

    def solve(residual: Array) -> Array:
        """The subtraction cancels, so the inner solve is refined until its error is small beside its answer."""
        answer = residual * scale
        forces = space.xp.zeros(lines.shape[0], np.float64)
        miss = lines.dot(answer)
        for _ in range(4):
            change = inverse(miss)
            forces += change
            answer -= lines.transposed_dot(change)
            before, miss = miss, lines.dot(answer) - forces
            if not 1e-4 * float(forces @ forces + answer @ answer) < float(miss @ miss) < float(before @ before):
                break
        return answer * scale

    return solve


def _by_long_lines(squares: Squares, _: type) -> Solve | None:
    """The short lines join V, which is then sparse: for a group lasso, a small block for each group.

    It is in float64, and on the host, as every sparse factorization is.
    """
    space = squares.A.space
    short = _is_short(squares)
    B = _written_out(squares.lines(~short), np.ones(len(squares.diagonal)), np.float64)
    B = B.toarray() if sp.issparse(B) else space.get(B)
    V = squares.own[short].T @ squares.own[short]
    whole = V.diagonal() + np.einsum("ij,ij->j", B, B)
    for lift in (1e-12, 1e-9, 1e-6):
        factor = splu(sp.csc_array(V + sp.diags_array(squares.diagonal + lift * whole)), "MMD_AT_PLUS_A", 0.0)
        eased = factor.solve(B.T)
        with factor_threads(len(whole)):
            gram = np.ascontiguousarray((B @ eased).T)
        if inverse := _inverse(HOST, gram, np.ones(len(gram))):
            break
    else:
        return None

    def solve(given: Array) -> Array:
        residual = space.get(given)
        return space.put(factor.solve(residual) - eased @ inverse(residual @ eased))

    return solve


def _inverse(space: Space, gram: Array, extra: Floats) -> Solve | None:
    """With `extra` on its diagonal, and as little more as will do."""
    lifts = (1e-6,) if gram.dtype == np.float32 else (1e-15, 1e-12, 1e-9, 1e-6)
    return space.cholesky(gram, space.get(gram.diagonal()) + extra, lifts)
