"""The client of one service."""

import io
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from proxserve.addresses import DEFAULT_URL
from proxserve.client import uploads
from proxserve.client.display import QUIET_SECONDS, Display, IterationLog, describe_progress
from proxserve.client.plans import RemotePlan, send_case, send_files
from proxserve.client.problem import Problem
from proxserve.client.result import Result, changes_for
from proxserve.client.transport import Transport, job_path
from proxserve.client.vocabulary import Vocabulary
from proxserve.errors import InvalidInput, JobFailed, NotFound, ProxserveError
from proxserve.formats.content import Content
from proxserve.planning.case import Case
from proxserve.planning.plan import Words, text_of
from proxserve.protocol.plans import CaseInfo, CaseList
from proxserve.protocol.replies import LIVE, Job, JobList, MatrixInfo, MatrixList, Summary, Worker, WorkerList
from proxserve.solver.arrays import Floats
from proxserve.solver.stacks import each_part

BRIEF_SECONDS = 0.05  # a quick re-solve takes one request, and a slow one is soon known by id, so can be cancelled


def _vocabulary(origin: Any) -> Vocabulary:
    return origin.vocabulary if isinstance(origin, Problem | Result) else Vocabulary()


class Client:
    """`url` and `api_key` default to PROXSERVE_URL and PROXSERVE_API_KEY. Progress shows by default on a terminal."""

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        progress: bool | None = None,
        retries: int = 6,
        timeout: float = 600.0,
    ) -> None:
        self._url = url or os.environ.get("PROXSERVE_URL", DEFAULT_URL)
        self._given_key = api_key
        self._options: dict[str, Any] = {"progress": progress, "retries": retries, "timeout": timeout}
        self._progress = progress
        self.transport = Transport(self._url, api_key or os.environ.get("PROXSERVE_API_KEY"), retries, timeout)
        self._send = self.transport.send

    def __repr__(self) -> str:
        return f"Client({self.transport.url!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle connects anew. It holds a key that was given as an argument, but not the variable's."""
        return partial(Client, **self._options), (self._url, self._given_key)

    def without_key(self) -> "Client":
        """A client of the same service, which takes its key from the environment."""
        return Client(self.transport.url, **self._options)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.transport.close()

    def upload(self, matrix: Any) -> MatrixInfo:
        """A NumPy or SciPy matrix. It is hashed here, and not sent if the service has it."""
        content = Content.of(matrix)
        info = MatrixInfo(**content.describe())
        try:
            self._send("HEAD", f"/matrices/{info.hash}")
        except NotFound:
            return self._upload(partial(uploads.content_chunks, content), uploads.content_bytes(content), {})
        return info

    def upload_file(self, path: str | os.PathLike[str], **options: Any) -> MatrixInfo:
        """A file in any format that the service reads. The options are variable, header, index and decimal."""
        given = {name: value for name, value in options.items() if value is not None}
        return self._upload(partial(uploads.file_chunks, Path(path)), Path(path).stat().st_size, given)

    def _upload(self, chunks: Callable[[], Iterator[bytes]], size: int, options: dict[str, Any]) -> MatrixInfo:
        with Display(self._progress) as display:

            def counted() -> Iterator[bytes]:
                sent = 0
                for chunk in chunks():
                    yield chunk
                    display.show(f"uploading {size / 1e6:.0f} MB", min(sent := sent + len(chunk), size), size)

            return MatrixInfo(**self._send("POST", "/matrices", counted, params=options).json())

    def _reference(self, matrix: Any, _field: str) -> dict[str, str]:
        if isinstance(matrix, os.PathLike):
            matrix = self.upload_file(matrix)
        return {
            "hash": matrix
            if isinstance(matrix, str)
            else (matrix if isinstance(matrix, MatrixInfo) else self.upload(matrix)).hash
        }

    def submit(self, problem: Any, f: Any = None, g: Any = None, *, warm_start: Any = None, **fields: Any) -> Job:
        """Like `solve`, but returns at once."""
        parts = {name: fields.pop(name) for name in ("b", "c", "cones", "P", "offset") if name in fields}
        job_name = fields.pop("name", None)
        if not isinstance(problem, Problem):
            problem = Problem(problem, f, g, **parts)
        elif parts or f is not None or g is not None:
            raise InvalidInput("give a Problem, or a matrix with its parts, but not both")
        body = problem.with_settings(**fields.pop("settings", {}), **fields).body()
        body |= {} if job_name is None else {"name": job_name}
        body["matrix"] = each_part(problem.matrix, "matrix", self._reference)
        if problem.P is not None:
            body["P"] = each_part(problem.P, "P", self._reference)
        if warm_start is not None:
            earlier = warm_start.id if isinstance(warm_start, Result | Job) else warm_start
            body["warm_start"] = {"job": earlier} if isinstance(earlier, str) else dict(earlier)
        return Job(**self.transport.post_job("/problems", body, 0))

    def solve(
        self,
        problem: Any,
        f: Any = None,
        g: Any = None,
        *,
        warm_start: Any = None,
        verbose: bool = False,
        **fields: Any,
    ) -> Result:
        """A Problem, or a matrix with f and g, or with b, c, cones and P. Other keywords are settings."""
        job = self.submit(problem, f, g, warm_start=warm_start, **fields)
        return self.wait(job, cancel_if_interrupted=True, verbose=verbose, origin=problem)

    def open_case(self, case: Any, structures: Any = None, *, name: str | None = None, **options: Any) -> CaseInfo:
        """Store a `planning.Case`, or the files that `planning.open_case` takes."""
        if isinstance(case, Case):
            return send_case(self.transport, case, [self.upload(matrix).hash for matrix in case.matrices], name)
        return send_files(self.transport, Path(case), structures, {"name": name, **options})

    def plan(self, case: Any, plan: Words | None = None, *, name: str | None = None, **settings: Any) -> RemotePlan:
        """`case` is what `open_case` returns or takes, or a stored case's id. With no `plan`, its own is used."""
        if not (isinstance(case, str) and re.fullmatch("[0-9a-f]{64}", case)):
            case = (case if isinstance(case, CaseInfo) else self.open_case(case)).id
        body = {"case": case, "plan": None if plan is None else text_of(plan), "name": name, "settings": settings}
        job = Job(**self.transport.post_job("/problems", body, 0))
        return RemotePlan(self, self.wait(job, cancel_if_interrupted=True))

    def plan_of(self, job: str | Job) -> RemotePlan:
        """The plan that an earlier job made."""
        return RemotePlan(self, self.wait(job))

    def case(self, case: str) -> CaseInfo:
        return CaseInfo(**self._send("GET", f"/cases/{quote(case, safe='')}").json())

    def cases(self) -> Iterator[CaseInfo]:
        return (info for listing in self._pages("/cases", 100) for info in CaseList(**listing).cases)

    def delete_case(self, case: str | CaseInfo) -> None:
        self._send("DELETE", f"/cases/{quote(case if isinstance(case, str) else case.id, safe='')}")

    def rename(self, job: str | Job, name: str | None) -> Job:
        return Job(**self._send("PATCH", job_path(job), json={"name": name}).json())

    def _known(self, job: str | Job | Result) -> Job:
        return self.job(job) if isinstance(job, str) else job.job if isinstance(job, Result) else job

    def submit_changes(self, job: str | Job | Result, changes: Mapping[str, Any], wait: float = 0) -> Job:
        """Like `resolve`, but returns after `wait` seconds at most."""
        parent = self._known(job)
        body = changes_for(parent, changes, _vocabulary(job))
        return Job(**self.transport.post_job(job_path(parent, "/resolve"), body, wait))

    def resolve(self, job: str | Job | Result, changes: Mapping[str, Any], *, verbose: bool = False) -> Result:
        child = self.submit_changes(job, changes, BRIEF_SECONDS)
        return self.wait(child, cancel_if_interrupted=True, verbose=verbose, origin=job)

    def sweep(self, job: str | Job | Result, steps: Iterable[Mapping[str, Any]]) -> list[Result]:
        parent = self._known(job)
        body = {"steps": [changes_for(parent, step, _vocabulary(job)) for step in steps]}
        jobs = JobList(**self.transport.post_job(job_path(parent, "/sweep"), body, 0)).jobs
        with self._cancelling(jobs):
            self._follow(jobs[-1], IterationLog(False))
        latest = {}
        for listed in self.jobs(page=min(len(jobs), 1000)):  # far quicker than a request for each step
            latest[listed.id] = listed
            if listed.id == jobs[0].id or listed.created < jobs[0].created:
                break
        return [self.wait(latest.get(step.id, step), origin=job) for step in jobs]

    @contextmanager
    def _cancelling(self, jobs: Iterable[Job]) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            with suppress(ProxserveError):
                for job in jobs:  # the first step of a sweep that is still live takes the later ones with it
                    if self.cancel(job).status == "cancelled":
                        break
            raise

    def _follow(self, job: Job, log: IterationLog) -> Job:
        with Display(False if log.wanted else self._progress) as display:
            while job.status in LIVE and (job := self.job(job, 0 if log.wanted else QUIET_SECONDS)).status in LIVE:
                for event in self.transport.events(job_path(job, "/events")):
                    job = Job(**event)
                    log.row(job.progress)
                    display.show(describe_progress(job.progress) if job.progress else job.status)
        return job

    def wait(
        self, job: str | Job, *, cancel_if_interrupted: bool = False, verbose: bool = False, origin: Any = None
    ) -> Result:
        """`origin` is the builder's problem or the result that the job came from, whose words the result then has."""
        job = self._known(job)
        log = IterationLog(verbose)
        if job.status in LIVE:
            with self._cancelling([job] * cancel_if_interrupted):
                job = self._follow(job, log)
        if job.status != "finished":
            raise JobFailed(f"job {job.id} " + (f"failed: {job.error}" if job.error else "was cancelled"))
        log.end(job.result)
        return Result(self, job, _vocabulary(origin))

    def job(self, job: str | Job, wait: float = 0) -> Job:
        return Job(**self._send("GET", job_path(job), params={"wait": wait}).json())

    def _pages(self, path: str, page: int) -> Iterator[Any]:
        cursor: dict[str, str] | None = {}
        while cursor is not None:
            yield (listing := self._send("GET", path, params={"limit": page, **cursor}).json())
            cursor = listing["next"] and {"cursor": listing["next"]}

    def jobs(self, page: int = 100) -> Iterator[Job]:
        """Newest first."""
        return (Job(**job) for listing in self._pages("/jobs", page) for job in listing["jobs"])

    def matrices(self) -> Iterator[MatrixInfo]:
        return (info for listing in self._pages("/matrices", 100) for info in MatrixList(**listing).matrices)

    def workers(self) -> list[Worker]:
        return WorkerList(**self._send("GET", "/workers").json()).workers

    def solution(self, job: str | Job, fields: Iterable[str] = ()) -> dict[str, Floats]:
        reply = self._send(
            "GET",
            job_path(job, "/solution"),
            params={"fields": ",".join(fields)},
            headers={"Accept": "application/x-npz"},
        )
        return dict(np.load(io.BytesIO(reply.content), allow_pickle=False))

    def summary(self, job: str | Job) -> Summary:
        return Summary(**self._send("GET", job_path(job, "/summary")).json())

    def cancel(self, job: str | Job) -> Job:
        return Job(**self._send("POST", job_path(job, "/cancel")).json())

    def delete(self, job: str | Job) -> None:
        self._send("DELETE", job_path(job))

    def delete_matrix(self, matrix: str | MatrixInfo) -> None:
        self._send("DELETE", f"/matrices/{quote(matrix if isinstance(matrix, str) else matrix.hash, safe='')}")
