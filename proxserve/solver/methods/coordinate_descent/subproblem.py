"""The quadratic model on a working set: minimize nu'A d + d'A'WA d / 2 + g(x + d), with the pivot eliminated.

Sweeps are cheap, but slow where columns are alike. So every few are extrapolated, as by Anderson. A Gram matrix, and
then exact steps on the columns that move, are each bought once the sweeps have cost as much as they would.
"""

import numpy as np
from scipy.linalg import lapack

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.interface import Space
from proxserve.solver.methods.coordinate_descent.columns import Columns
from proxserve.solver.methods.coordinate_descent.penalty import Penalty
from proxserve.solver.methods.coordinate_descent.sweeps import sweep

SWEEPS = 6  # in a round
LARGEST_GRAM = 5000
BLAS_SPEEDUP = 12  # of a multiplication inside BLAS, against one in a sweep
SPARSE_SLOWDOWN = 4  # of one in a sparse sweep
ROUND_WORK = 100_000  # multiplications that take as long as a round's own overhead
LIFT = 1e-13  # on the diagonal of a Gram matrix, which may be singular
_NO_GRAM = np.zeros((0, 0))


class Subproblem:
    """`x` is of the working `columns` alone, and `work` counts multiplications."""

    def __init__(
        self, store: Columns, penalty: Penalty, columns: Ints, x: Floats, nu: Floats, pull: Floats, space: Space
    ) -> None:
        """`nu` must be orthogonal to the pivot, and `pull` is A'nu of these columns."""
        self._store = store
        self._space = space
        self._penalty = penalty
        self._columns = columns
        self.slots = store.slots(columns)
        self.x = self._origin = x
        self._pull = pull
        store.measure(self.slots)
        squares = store.squares[self.slots]
        eliminated = squares - store.overlaps[self.slots] ** 2 / store.pivot_square
        self._curvatures = np.maximum(eliminated, 1e-14 * squares + 1e-150)
        self._gram = _NO_GRAM
        self._state = np.append(nu, 0.0)
        self._history = np.empty((SWEEPS + 1, len(x)))
        self._sweep_work = 2 * store.entries(self.slots) * (SPARSE_SLOWDOWN if store.sparse else 1)
        self._unspent = 0.0
        self.work = 0.0
        self.rounds = 0

    @property
    def gram_work(self) -> float:
        """Infinite if a Gram matrix would not make the sweeps cheaper."""
        rows = len(self._store.weights)
        fits = not self._store.sparse and len(self.x) <= 2 * rows and self._store.count <= LARGEST_GRAM
        return rows * len(self.x) ** 2 / 2 / BLAS_SPEEDUP if fits else np.inf

    @property
    def uses_gram(self) -> bool:
        return self._gram is not _NO_GRAM

    def use_gram(self) -> None:
        self._gram = self._store.whole_gram()
        self._state = np.zeros(self._store.count)
        self._state[self.slots] = self._pull
        if (moved := self.x - self._origin).any():
            self._state += self._change(moved)[0]
        self._sweep_work = len(self.x) ** 2

    def _change(self, step: Floats) -> tuple[Floats, float]:
        """What a step adds to the state, and to the quadratic."""
        store = self._store
        if self.uses_gram:
            by_slot = np.zeros(count := len(self._state))
            by_slot[self.slots] = step
            change = self._gram[:count, :count] @ by_slot
            return change, float(by_slot @ (self._state + change / 2))
        image = store.combine(self.slots, step)
        along = float(store.overlaps[self.slots] @ step)
        change = np.append(store.weights * image, along / store.pivot_square)
        halfway = self._state + change / 2
        return change, float(image @ halfway[:-1] - along * halfway[-1])

    def try_point(self, x: Floats) -> bool:
        """Move there, within the bounds, if that is better."""
        change, rise = self._change(x - self.x)
        if better := rise + self._penalty.rise(self._columns, self.x, x) < 0:
            self._state += change
            self.x = x
        return better

    def try_along_pieces(self, x: Floats) -> bool:
        """The same, with each coordinate stopped at the first kink or bound in its way."""
        return self.try_point(self._penalty.stopped(self._columns, self.x, x))

    def round(self, tolerance: float, noise: float) -> bool:
        """Returns whether no gradient was off by more than `tolerance`, or the cost fell by no more than `noise`."""
        store = self._store
        history = self._history
        history[0] = self.x
        weights = (store.weights[:0], store.weights[0]) if store.even else (store.weights, 1.0)
        quadratic = (weights[0], self._curvatures, store.overlaps, 1 / store.pivot_square, weights[1])
        sets = (self._penalty.table, self._penalty.factor, self._columns, self.slots)
        turns, worst, fall = sweep(store.arrays, quadratic, self._gram, *sets, history, self._state, tolerance)
        self.x = history[turns].copy()
        self.work += (work := turns * self._sweep_work + ROUND_WORK)
        self._unspent += work
        self.rounds += 1
        if not (worst > tolerance and fall > noise):
            return True
        if turns == SWEEPS:
            self._accelerate()
        return False

    def _accelerate(self) -> None:
        if not self.uses_gram and self._unspent >= self.gram_work:
            self.use_gram()
            self._unspent = 0
        moving = int(np.count_nonzero(self._history[-1] != self._history[-2]))
        cost = moving**3 / 6 / BLAS_SPEEDUP + 10 * moving**2 + 2 * ROUND_WORK
        cost += 0 if self.uses_gram else self._sweep_work * moving / (SPARSE_SLOWDOWN * BLAS_SPEEDUP)
        if self._unspent >= cost and max(moving, self._store.count * (not self._store.sparse)) <= LARGEST_GRAM:
            self._unspent = 0
            self.work += cost
            if self.newton_step():
                return
        steps = self._history[2:] - self._history[1:-1]
        products = steps @ steps.T
        products.flat[::SWEEPS] *= 1 + 1e-10
        _, mix, failed = lapack.dposv(products, np.ones(SWEEPS - 1))
        if not failed and mix.sum():
            self.try_along_pieces(self.x + mix / mix.sum() @ (self._history[2:] - self.x))

    def newton_step(self) -> bool:
        """Toward the least point of the pieces that the columns are on. Returns whether it moved."""
        pieces = self._penalty.pieces(self._columns, self.x)
        free = np.flatnonzero((pieces.low < pieces.high) & (self._curvatures + pieces.curvature > 1e-149))
        if not 0 < len(free) <= LARGEST_GRAM:
            return False
        if not self.uses_gram and not self._store.sparse:
            self.use_gram()
        slots = self.slots[free]
        gradient = self._state[slots] if self.uses_gram else self._store.dots(slots, self._state)
        hessian = self._store.gram(slots)
        hessian.flat[:: len(free) + 1] = (self._curvatures + pieces.curvature)[free] * (1 + LIFT)
        if (solution := self._space.solve(hessian, gradient + pieces.slope[free])) is None:
            return False
        step = np.zeros(len(self.x))
        step[free] = -solution
        room = np.where(step > 0, pieces.high - self.x, pieces.low - self.x)[free] / step[free]
        shortest = min(float(np.nanmin(room, initial=1.0)) * (1 + 1e-12), 1.0)
        lengths = [length for length in (1.0, 0.3, 0.1) if length > shortest] + [shortest]
        return any(self.try_along_pieces(self.x + length * step) for length in lengths)
