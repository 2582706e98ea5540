"""The solving process: claim a job, solve it, commit the answer."""

import gc
import json
import logging
import math
import signal
import sys
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import orjson

from proxserve.errors import DeviceError, ProxserveError, Unavailable
from proxserve.lifeline import watch_parent
from proxserve.logs import log, start_logging
from proxserve.protocol.tasks import Task
from proxserve.solver import Progress, Result
from proxserve.solver.backends.choice import choose_backend
from proxserve.solver.backends.cpu.threads import blas_threads
from proxserve.solver.backends.cuda.devices import find_devices
from proxserve.solver.backends.interface import Backend
from proxserve.solver.termination.budget import Monitor
from proxserve.store import codec
from proxserve.store.blobs import BucketOutage, new_name, open_blobs
from proxserve.store.connection import INLINE_BYTES, Connection
from proxserve.store.marker import WrongStorage, check_marker
from proxserve.store.solutions import pack_solution, result_fields
from proxserve_worker.cache import SolverCache
from proxserve_worker.config import WorkerConfig
from proxserve_worker.cores import Cores
from proxserve_worker.solving import Solving
from proxserve_worker.starts import Starts
from proxserve_worker.warming import warm_up

IDLE_SECONDS = 0.5  # how soon an idle worker notices SIGTERM; jobs wake it at once
FINISH_SECONDS = 2.0  # after SIGTERM, before the running job is handed back
OUTAGE_SECONDS = 900.0  # for which a job waits for the bucket
OUTAGE_PAUSE = 1.0
BATCH_SECONDS, MOST_AHEAD = 0.1, 64  # of a sweep's steps, before they are committed and other jobs get a turn

Answer = tuple[str, Result]  # of a job, by its id


class Abandoned(Exception):
    """The job was cancelled or moved, or this worker is stopping."""


def _give_up(_: Progress) -> None:
    raise Abandoned


class Runner:
    def __init__(self, name: str, config: WorkerConfig, backend: Backend) -> None:
        self._name, self._lease = name, config.lease
        self._queue, self._blobs = Connection(config.redis_url), open_blobs(config.blob_url, Path(config.data))
        self._cache = SolverCache(backend, config.cache_bytes or backend.memory() // 2)
        self._backend = backend
        self._cores = Cores(self._call)
        facts = {"id": name, "device": backend.name, "cache_limit": self._cache.limit, "cores": self._cores.name}
        self.info = json.dumps(facts)
        self._seconds: float | None = None  # the most that the claimed job may run
        self._stop_at: float | None = None
        self._starts = Starts(self._call, self._blobs)
        spreading = None
        if config.dask:
            from proxserve_worker.spreading import Spreading  # Dask is an extra

            spreading = Spreading(config)
        self._solving = Solving(self._call, self._blobs, backend, self._cache, spreading)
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
        fields = {"lease": self._lease, "info": self.info, "idle": IDLE_SECONDS, "last": self._starts.last}
        cache = {"holds": self._cache.holds(), "bytes": self._cache.nbytes}
        unchanged, self._reported = cache == self._reported, cache
        return fields if unchanged else fields | cache

    def check_storage_early(self) -> None:
        """So that a worker with the wrong storage never counts as ready, if the queue can already tell."""
        with suppress(Unavailable):
            if marker := self._queue.call("marker"):
                check_marker(self._blobs, marker.decode())

    def _await_storage(self) -> None:
        """No job is claimed until a front end has named the marker, and it has been seen here."""
        while not self._stop_at:
            with suppress(Unavailable):
                if marker := self._call("marker"):
                    return check_marker(self._blobs, marker.decode())
            time.sleep(0.1)

    def run(self) -> None:
        check = int(self._call("open", version=codec.FORMAT_VERSION))
        codec.check_version(check, "the queue's data")
        self._await_storage()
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
        turn, matrices, inline, blob, warm, waited, following, seconds = fields
        self._seconds = seconds and float(seconds)
        mine, key = {"id": job, "turn": int(turn)}, matrices.decode()
        try:
            self._cores.share()
            packed = inline or self._blobs.get(blob.decode())
            answer = self._answer(job, key, packed, warm and warm.decode(), earlier, partial(self._report, mine))
            # After a worker's death, a job runs alone: the cause may have been a step ahead of it.
            ahead = self._steps_ahead(answer, key) if following and mine["turn"] == 1 else []
            return self._commit([answer, *ahead], float(waited), mine)
        except Abandoned:
            self._call("hand_back", **mine)
            log("job abandoned", job=job, worker=self._name)
        except WrongStorage:
            self._call("hand_back", **mine)
            raise
        except BucketOutage as error:
            self._call("put_off", error=str(error), patience=OUTAGE_SECONDS, **mine)
            log("job put off", logging.WARNING, job=job, worker=self._name, detail=str(error))
            time.sleep(OUTAGE_PAUSE)
        except ProxserveError as error:
            self._call("fail", error=str(error), **mine)
            log("job failed", logging.WARNING, job=job, worker=self._name, detail=str(error))
        except Exception as error:
            if not self._backend.works():  # only a new process gets a working device; the job moves meanwhile
                raise DeviceError(f"{self._backend.name} has stopped working: {error}") from error
            self._cache.drop(key)
            self._call("fail", error=f"internal error ({type(error).__name__}); the worker's log has details", **mine)
            log("job failed", logging.ERROR, trace=True, job=job, worker=self._name)
        self._cache.trim()
        self._reported = None
        return None

    def _answer(self, job: str, key: str, packed: bytes, warm: str | None, earlier: Any, monitor: Monitor) -> Answer:
        began = time.perf_counter()
        task = Task.from_data(codec.unpack(packed, "the job's problem"))
        start = self._starts.after(warm, earlier, task.trend) if warm else task.warm_start
        if capped := self._seconds is not None and self._seconds < (task.settings.time_limit or math.inf):
            task = replace(task, settings=replace(task.settings, time_limit=self._seconds))
        result = self._solving.solve(key, task, start, monitor)
        if capped and result.status == "time_limit":
            result.advice = f"The service gives a job {self._seconds:g} s (max_job_seconds). Re-solve it to go on."
        result.timings["setup"] = max(time.perf_counter() - began - result.timings["solve"], 0)
        self._starts.remember(job, result.warm_start(), warm)
        return job, result

    def _report(self, mine: dict[str, Any], progress: Progress) -> None:
        if self._stop_at and time.monotonic() > self._stop_at:
            raise Abandoned
        try:
            lost = self._queue.call("progress", worker=self._name, progress=orjson.dumps(progress).decode(), **mine)
        except Unavailable:
            return
        if lost:
            raise Abandoned

    def _steps_ahead(self, first: Answer, key: str) -> list[Answer]:
        """Quick steps of a sweep are solved without a claim, and committed together: a commit waits for the disk.
        A step that turns out slow, or fails, is left to run as a job of its own."""
        answers, seconds = [first], sum(first[1].timings.values())
        if 2 * seconds > BATCH_SECONDS or self._stop_at:
            return []
        deadline = time.perf_counter() + BATCH_SECONDS - seconds
        for job, packed in self._call("steps_after", id=first[0], count=min(int(BATCH_SECONDS / seconds), MOST_AHEAD)):
            try:
                answers.append(self._answer(job.decode(), key, packed, answers[-1][0], None, _give_up))
            except Abandoned:
                break
            except Exception:
                self._cache.drop(key)
                break
            if time.perf_counter() > deadline:
                break
        return answers[1:]

    def _commit(self, answers: list[Answer], waited: float, mine: dict[str, Any]) -> Any:
        records: list[dict[str, Any]] = []
        solutions = []
        for job, result in answers:
            shown = orjson.dumps(result_fields(result, 0.0 if records else waited)).decode()
            solution = pack_solution(result)
            record: dict[str, Any] = {"id": job, "result": shown, "bytes": len(solution)}
            record |= {"outcome": result.status, "factorization": result.factorization}
            if len(solution) > INLINE_BYTES:
                self._call("reserve", blob=record.setdefault("blob", new_name("solutions")))
                self._blobs.put(record["blob"], solution)
            records.append(record)
            solutions.append(b"" if "blob" in record else solution)
        accepted, following = self._call(
            "finish", *solutions, answers=records, more=not self._stop_at, **mine, **self._standing()
        )
        for place, (job, result) in enumerate(answers):
            log(
                "job finished" if place < accepted else "job abandoned",
                job=job,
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
        runner.check_storage_early()
        warm_up(backend)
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
