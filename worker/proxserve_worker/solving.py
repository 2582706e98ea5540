"""Solving a task on stored matrices, within the device's memory."""

import json
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from proxserve.errors import ProxserveError
from proxserve.protocol.tasks import Task
from proxserve.solver import Result, WarmStart
from proxserve.solver.api import Solver
from proxserve.solver.arrays import Matrix
from proxserve.solver.backends.interface import Backend
from proxserve.solver.errors import ClusterLost
from proxserve.solver.termination.budget import Monitor
from proxserve.store.blobs import Blobs
from proxserve.store.marker import check_marker
from proxserve.store.matrix_file import DamagedMatrix, open_matrix, stored_bytes
from proxserve.store.matrix_key import MatrixKey
from proxserve_worker.cache import Entry, SolverCache

if TYPE_CHECKING:
    from proxserve_worker.spreading import Spreading


class Solving:
    def __init__(
        self,
        call: Callable[..., Any],
        blobs: Blobs,
        backend: Backend,
        cache: SolverCache,
        spreading: "Spreading | None",
    ) -> None:
        self._call, self._blobs, self._backend, self._cache = call, blobs, backend, cache
        self._spreading = spreading

    def solve(self, key: str, task: Task, start: WarmStart | None, monitor: Monitor) -> Result:
        if self._spreading and self._spreading.lost():
            self._cache.clear()
        try:
            return self._within_memory(key, task, start, monitor)
        except ClusterLost:
            assert self._spreading is not None
            self._spreading.disconnect()
            self._cache.clear()
            raise

    def _within_memory(self, key: str, task: Task, start: WarmStart | None, monitor: Monitor) -> Result:
        for _ in range(2):
            try:
                entry = self._cache.get(key) or self._load(key)
                result = entry.solver.solve(task.problem, task.settings, start, monitor, checked=True)
                summarized = any(term.name for term in task.terms("f"))
                result.Ax = entry.solver.product(result) if summarized else None
                if result.factorization == "computed":
                    entry.setup_seconds += result.timings["setup"]
                self._cache.trim()
                return result
            except Exception as error:
                if not self._backend.ran_out_of_memory(error):
                    raise
                entry = None
            self._cache.clear()  # outside the handler, whose traceback keeps the arrays alive
        raise ProxserveError(
            f"out of memory on {self._backend.name}, even with an empty cache; "
            "try precision float32, projector indirect, or a larger worker"
        )

    def _load(self, key: str) -> Entry:
        began = time.perf_counter()
        names = MatrixKey.parse(key)
        opened: dict[str, Matrix] = {}
        size = spread = 0
        for name in dict.fromkeys(names.A + names.P):
            record, blob = self._call("matrix", name=name)
            if record is None:
                raise ProxserveError(f"matrix {name.split(':')[1]} is no longer stored; upload it again")
            info = json.loads(record)
            spreading = None if name in names.P else self._spreading
            if spreading:
                spread += stored_bytes(info)
                self._cache.trim_spread(spreading.room() - spread)
            else:
                size += stored_bytes(info)
                self._cache.trim(room=2 * size)
            opened[name] = self._open(name, info, blob.decode(), spreading)
        A, P = ({"stack": [opened[name] for name in parts]} if parts else None for parts in (names.A, names.P))
        solver = Solver(A, P, self._backend, checked=True)
        self._cache.add(key, entry := Entry(solver, size, time.perf_counter() - began, spread))
        return entry

    def _open(self, name: str, info: dict[str, Any], blob: str, spreading: "Spreading | None") -> Matrix:
        try:
            if spreading:
                return spreading.open(info, blob, self._call("marker").decode())
            with self._blobs.local_file(blob) as path:
                return open_matrix(path, info)
        except DamagedMatrix:
            if marker := self._call("marker"):
                check_marker(self._blobs, marker.decode())  # the storage itself may have gone, as a lost mount has
                self._call("matrix_damaged", name=name, blob=blob)
            raise
