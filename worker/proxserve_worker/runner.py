"""The solving process: claim a job, solve it, commit the answer."""

import gc
import json
import logging
import signal
import sys
import time
from pathlib import Path
from typing import Any

import orjson

from proxserve.errors import ProxserveError, Unavailable
from proxserve.lifeline import watch_parent
from proxserve.logs import log, start_logging
from proxserve.protocol.tasks import Task
from proxserve.solver import Progress, Result, WarmStart
from proxserve.solver.api import Solver
from proxserve.solver.backend import Backend, choose_backend
from proxserve.solver.cpu.threads import blas_threads
from proxserve.solver.cuda.devices import find_devices
from proxserve.solver.selfcheck import get_ready
from proxserve.store import codec
from proxserve.store.blobs import new_name, open_blobs
from proxserve.store.connection import INLINE_BYTES, Connection
from proxserve.store.matrix_file import DamagedMatrix, open_matrix
from proxserve.store.solutions import pack_solution, result_fields, unpack_solution
from proxserve_worker.cache import Entry, SolverCache
from proxserve_worker.config import WorkerConfig

IDLE_SECONDS = 0.5  # how soon an idle worker notices SIGTERM; jobs wake it at once
FINISH_SECONDS = 2.0  # after SIGTERM, before the running job is handed back


class Abandoned(Exception):
    """The job was cancelled or moved, or this worker is stopping."""


class Runner:
    def __init__(self, name: str, config: WorkerConfig, backend: Backend) -> None:
        self._name, self._lease, self._backend = name, config.lease, backend
        self._queue, self._blobs = Connection(config.redis_url), open_blobs(config.blob_url, Path(config.data))
        self._cache = SolverCache(backend, config.cache_bytes or backend.memory() // 2)
        self.info = json.dumps({"id": name, "device": backend.name, "cache_limit": self._cache.limit})
        self._stop_at: float | None = None
        self._last: tuple[str | None, WarmStart | None] = (None, None)  # the next job often starts from the last
        self._before_last: WarmStart | None = None  # the solution that the last job started from
        self._reported: Any = None

    def stop(self, *_: object) -> None:
        self._stop_at = self._stop_at or time.monotonic() + FINISH_SECONDS

    def _call(self, operation: str, *payloads: bytes, **arguments: Any) -> Any:
        """Outlasts a restart of Redis, so that a finished answer is not thrown away."""
        while True:
            try:
                return self._queue.call(operation, *payloads, worker=self._name, **arguments)
            except Unavailable:
                if self._stop_at:
                    raise
                self._reported = None
                time.sleep(0.3)

    def _standing(self) -> dict[str, Any]:
        """What a claim needs to know of this worker."""
        fields = {"lease": self._lease, "info": self.info, "idle": IDLE_SECONDS, "last": self._last[0]}
        cache = {"holds": self._cache.holds(), "bytes": self._cache.nbytes}
        unchanged, self._reported = cache == self._reported, cache
        return fields if unchanged else fields | cache

    def run(self) -> None:
        check = int(self._call("open", version=codec.FORMAT_VERSION))
        codec.check_version(check, "the queue's data")
        reply = None
        while reply or not self._stop_at:
            reply = reply or self._call("claim", **self._standing())
            if reply[0] == b"job":
                reply = self._work(reply[1].decode(), *reply[2:])
                continue
            (_, seconds, newest, gone, known), reply = reply, None
            if known < len(self._cache.holds()):
                self._reported = None  # Redis forgets the cache of a worker whose lease ran out
            for key in gone:
                self._cache.drop(key.decode())
            if not self._stop_at:
                try:
                    reply = self._queue.call_on_job(
                        newest, float(seconds), "claim", worker=self._name, **self._standing()
                    )
                except Unavailable:
                    self._reported = None
                    time.sleep(0.3)

    def _work(self, job: str, fields: list[Any], earlier: Any) -> Any:
        """Returns the next claim, if committing brought one."""
        turn, matrices, inline, blob, warm, waited = fields
        mine = {"id": job, "turn": int(turn)}
        try:
            began = time.perf_counter()
            task = Task.from_data(codec.unpack(inline or self._blobs.get(blob.decode()), "the job's problem"))
            start = self._warm_start(warm.decode(), earlier) if warm else task.warm_start
            before = self._start_of(warm.decode()) if task.trend else None
            result = self._solve(
                matrices.decode(), task, start.beyond(before, task.trend) if start and before else start, mine
            )
            result.timings["setup"] = max(time.perf_counter() - began - result.timings["solve"], 0)
            return self._commit(result, start if warm else None, float(waited), mine)
        except Abandoned:
            self._call("hand_back", **mine)
            log("job abandoned", job=job, worker=self._name)
        except ProxserveError as error:
            self._call("fail", error=str(error), **mine)
            log("job failed", logging.WARNING, job=job, worker=self._name, detail=str(error))
        except Exception as error:
            self._cache.drop(matrices.decode())
            self._call("fail", error=f"internal error ({type(error).__name__}); the worker's log has details", **mine)
            log("job failed", logging.ERROR, trace=True, job=job, worker=self._name)
        self._cache.trim()
        self._reported = None
        return None

    def _warm_start(self, job: str, stored: Any) -> WarmStart | None:
        if job == self._last[0]:
            return self._last[1]
        inline, blob = stored
        if not (inline or blob):
            return None  # deleted since; the answer is the same from a cold start
        try:
            return unpack_solution(inline or self._blobs.get(blob.decode())).start
        except codec.Corrupt as error:
            log("warm start lost", logging.WARNING, job=job, detail=str(error))
            return None

    def _start_of(self, job: str) -> WarmStart | None:
        if job == self._last[0]:
            return self._before_last
        found = self._call("start_of", id=job)
        return found and self._warm_start(found[0].decode(), found[1])

    def _solve(self, key: str, task: Task, start: WarmStart | None, mine: dict[str, Any]) -> Result:
        def monitor(progress: Progress) -> None:
            if self._stop_at and time.monotonic() > self._stop_at:
                raise Abandoned
            try:
                lost = self._queue.call("progress", worker=self._name, progress=orjson.dumps(progress).decode(), **mine)
            except Unavailable:
                return
            if lost:
                raise Abandoned

        for _ in range(2):
            try:
                entry = self._cache.get(key) or self._load(key)
                result = entry.solver.solve(task.problem, task.settings, start, monitor, checked=True)
                if result.factorization == "computed":
                    entry.setup_seconds += result.timings["setup"]
                self._cache.trim()
                return result
            except self._backend.out_of_memory:
                entry = None
            self._cache.clear()  # outside the handler, whose traceback keeps the arrays alive
        raise ProxserveError(
            f"out of memory on {self._backend.name}, even with an empty cache; "
            "try precision float32, projector indirect, or a larger worker"
        )

    def _load(self, key: str) -> Entry:
        began, matrices, size = time.perf_counter(), [], 0
        for name in key.split():
            record, blob = self._call("matrix", name=name)
            if record is None:
                raise ProxserveError(f"matrix {name.split(':')[1]} is no longer stored; upload it again")
            info = json.loads(record)
            entries = 2 * info["nnz"] if info["sparse"] else info["shape"][0] * info["shape"][1]
            size += entries * (4 if info["dtype"] == "float32" else 8)
            self._cache.trim(room=2 * size)
            try:
                with self._blobs.local_file(blob.decode()) as path:
                    matrices.append(open_matrix(path, info))
            except DamagedMatrix:
                self._call("matrix_damaged", name=name, blob=blob.decode())
                raise
        solver = Solver(matrices[0], matrices[1] if len(matrices) > 1 else None, self._backend, checked=True)
        self._cache.add(key, entry := Entry(solver, size, time.perf_counter() - began))
        return entry

    def _commit(self, result: Result, start: WarmStart | None, waited: float, mine: dict[str, Any]) -> Any:
        solution, blob = pack_solution(result), None
        if len(solution) > INLINE_BYTES:
            self._call("reserve", blob=(blob := new_name("solutions")))
            self._blobs.put(blob, solution)
        self._last, self._before_last = (mine["id"], result.warm_start()), start
        accepted, following = self._call(
            "finish",
            b"" if blob else solution,
            blob=blob,
            result=orjson.dumps(result_fields(result, waited)).decode(),
            outcome=result.status,
            factorization=result.factorization,
            more=not self._stop_at,
            **mine,
            **self._standing(),
        )
        if not accepted:
            self._last = (None, None)
        log(
            "job finished" if accepted else "job abandoned",
            job=mine["id"],
            worker=self._name,
            status=result.status,
            iterations=result.iterations,
            factorization=result.factorization,
            seconds=result.timings,
        )
        return following


def main() -> int:
    watch_parent()
    name, fields = json.load(sys.stdin)
    config = WorkerConfig(**fields)
    start_logging(config.log_level)
    try:
        backend = choose_backend(config.device)
        if config.device == "auto":
            log("device chosen", worker=name, device=backend.name, because=find_devices()[1])
        runner = Runner(name, config, backend)
        log("loading kernels; the first start on a machine compiles them", worker=name)
        get_ready(backend)
        gc.freeze()  # numba's objects are many, and stay for good
        signal.signal(signal.SIGTERM, runner.stop)
        print(runner.info, flush=True)
        log("worker ready", worker=name, device=backend.name)
        with blas_threads(1):  # as each solve wants it
            runner.run()
    except ProxserveError as error:
        log("worker cannot go on", logging.ERROR, worker=name, detail=str(error))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
