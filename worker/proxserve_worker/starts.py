"""Where a job begins: at the solution of an earlier one, which this worker often still has."""

import logging
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from proxserve.logs import log
from proxserve.solver import WarmStart
from proxserve.store import codec
from proxserve.store.blobs import Blobs
from proxserve.store.solutions import unpack_start

KEPT = 4


class Starts:
    def __init__(self, call: Callable[..., Any], blobs: Blobs) -> None:
        self._call, self._blobs = call, blobs
        self._solutions: OrderedDict[str, WarmStart | None] = OrderedDict()
        self._last_origin = ""
        self.last: str | None = None  # the job solved last; Redis does not send its solution

    def remember(self, job: str, solution: WarmStart | None, origin: str | None) -> None:
        """`job` was solved from the solution of `origin`."""
        self.last, self._last_origin = job, origin or ""
        self._keep(job, solution)

    def _keep(self, job: str, solution: WarmStart | None) -> WarmStart | None:
        self._solutions[job] = solution
        self._solutions.move_to_end(job)
        if len(self._solutions) > KEPT:
            del self._solutions[next(old for old in self._solutions if old != self.last)]
        return solution

    def solution(self, job: str, stored: Any) -> WarmStart | None:
        """`stored` is the job's inline solution and its blob, as Redis has them."""
        if job in self._solutions:
            return self._keep(job, self._solutions[job])
        if not (stored and any(stored)):
            return None  # deleted since; the answer is the same from a cold start
        inline, blob = stored
        try:
            return self._keep(job, unpack_start(inline or self._blobs.get(blob.decode())))
        except codec.Corrupt as error:
            log("warm start lost", logging.WARNING, job=job, detail=str(error))
            return None

    def after(self, job: str, stored: Any, trend: float) -> WarmStart | None:
        """The solution of `job`, moved on by `trend` times its change from the solution that it started from."""
        start = self.solution(job, stored)
        if not (start and trend):
            return start
        if job == self.last and self._last_origin in self._solutions:
            before = self.solution(self._last_origin, None)
        else:
            found = self._call("start_of", id=job)
            before = found and self.solution(found[0].decode(), found[1])
        return start.beyond(before, trend) if before else start
