"""Prepared matrices, least recently used first, within a budget of bytes."""

import gc
from collections import OrderedDict
from dataclasses import dataclass

from proxserve.solver.api import Solver
from proxserve.solver.backends.interface import Backend


@dataclass
class Entry:
    solver: Solver
    mapped_bytes: int  # of the user's own matrix, on the host
    setup_seconds: float  # what another worker would spend before its first iteration
    spread_bytes: int = 0  # on a Dask cluster


class SolverCache:
    def __init__(self, backend: Backend, limit: int) -> None:
        self._backend, self.limit = backend, limit
        self._entries: OrderedDict[str, Entry] = OrderedDict()

    @property
    def nbytes(self) -> int:
        on_host = self._backend.name == "cpu"
        return sum(entry.solver.nbytes + on_host * entry.mapped_bytes for entry in self._entries.values())

    def holds(self) -> dict[str, float]:
        return {key: entry.setup_seconds for key, entry in self._entries.items()}

    def get(self, key: str) -> Entry | None:
        if key in self._entries:
            self._entries.move_to_end(key)
        return self._entries.get(key)

    def add(self, key: str, entry: Entry) -> None:
        self._entries[key] = entry

    def drop(self, key: str) -> None:
        self._entries.pop(key, None)

    def trim(self, room: int = 0, most: int = 256) -> None:
        """Evict until `room` more bytes would fit. The count is bounded too, since each entry keeps a file mapped."""
        while self._entries and (len(self._entries) > most or self.nbytes + room > self.limit):
            self._entries.popitem(last=False)

    def trim_spread(self, room: float) -> None:
        """Evict until no more than `room` bytes are on the cluster."""
        while self._entries and sum(entry.spread_bytes for entry in self._entries.values()) > room:
            self._entries.popitem(last=False)
            gc.collect()  # Dask frees a block when its last future goes

    def clear(self) -> None:
        self._entries.clear()
        gc.collect()
        self._backend.release()
