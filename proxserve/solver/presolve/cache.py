"""The set-up work that is kept for one matrix between solves."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol, TypeVar, cast

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.interface import Backend, RowMatrix
from proxserve.solver.presolve import scaling
from proxserve.solver.presolve.linear_rows import RowSums
from proxserve.solver.presolve.scaled_system import ScaledSystem, rows_digest, system_key
from proxserve.solver.problem.model import Model
from proxserve.solver.problem.settings import Settings
from proxserve.solver.termination.budget import Tracker

MOST_ENTRIES = 6
MOST_ASIDE = 4
DEVICE_SHARE = 8  # copies of a large matrix may add up to one part in this many of the device's memory


class Entry(Protocol):
    @property
    def nbytes(self) -> int: ...


Kept = TypeVar("Kept", bound=Entry)


@dataclass(frozen=True)
class Equilibration:
    """Only the scaling, for a method whose factorizations differ from step to step."""

    natural: Floats  # each coordinate's unit

    @staticmethod
    def of(A: RowMatrix) -> "Equilibration":
        d, e = scaling.balance(A)
        return Equilibration(np.concatenate([e, 1 / d]))

    @property
    def nbytes(self) -> int:
        return self.natural.nbytes


class SetupCache:
    """The least recently used entry goes first. `begin` must be called at the start of each solve."""

    def __init__(self, A: RowMatrix, backend: Backend) -> None:
        self.backend = backend
        self.entries: OrderedDict[Hashable, Entry] = OrderedDict()
        self._aside: OrderedDict[Hashable, Entry] = OrderedDict()
        self._A = A
        self._sums = RowSums(A)
        self.begin(Tracker())

    def begin(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self.began_cached: bool | None = None  # whether the first entry that this solve asked for was here

    @property
    def nbytes(self) -> int:
        return sum(entry.nbytes for entry in (*self.entries.values(), *self._aside.values()))

    def row_sums(self, A: RowMatrix) -> RowSums:
        """Only those of the whole matrix outlast the solve."""
        return self._sums if A is self._A else RowSums(A)

    def system(self, model: Model, settings: Settings) -> ScaledSystem:
        key = system_key(model, settings)
        return self.get(key, model, lambda: ScaledSystem(model, key, self.backend))

    def equilibration(self, model: Model) -> Equilibration:
        return self.get(("equilibration", rows_digest(model.A).digest()), model, lambda: Equilibration.of(model.A))

    def get(self, key: Hashable, model: Model, make: Callable[[], Kept]) -> Kept:
        cached = key in self.entries
        if not cached:
            self._make_room(model)
            with self._tracker.setup():
                self.entries[key] = make()
            self._tracker.factorizations += self.began_cached is not None
        if self.began_cached is None:
            self.began_cached = cached
        self.entries.move_to_end(key)
        return cast(Kept, self.entries[key])

    def aside(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """For what a reduction keeps. It is no factorization, so the result's counts leave it out."""
        if key not in self._aside:
            while len(self._aside) >= MOST_ASIDE:
                self._aside.popitem(last=False)
            with self._tracker.setup():
                self._aside[key] = make()
        self._aside.move_to_end(key)
        return cast(Kept, self._aside[key])

    def clear(self) -> None:
        self.entries.clear()
        self._aside.clear()

    def _make_room(self, model: Model) -> None:
        room = self.backend.memory() // DEVICE_SHARE - 4 * model.A.entries
        while self.entries and (len(self.entries) >= MOST_ENTRIES or self.nbytes > room):
            self.entries.popitem(last=False)
