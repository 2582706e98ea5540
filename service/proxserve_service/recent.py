"""The latest small jobs' problems and the latest cases. Neither ever changes, so a re-solve need not fetch them."""

from collections import OrderedDict
from dataclasses import dataclass

from proxserve.planning.anatomy import Anatomy
from proxserve.protocol.tasks import Task
from proxserve.store.connection import INLINE_BYTES
from proxserve.store.matrix_key import MatrixKey

MOST_JOBS = 128
MOST_CASE_BYTES = 1 << 28


@dataclass(frozen=True)
class ParentJob:
    """A job, as the start of another."""

    id: str
    task: Task
    matrices: MatrixKey
    size: int


class RecentJobs:
    """Says nothing of whether a job has finished, or still exists: Redis checks that when its successor is queued."""

    def __init__(self) -> None:
        self._jobs: OrderedDict[tuple[str, str], ParentJob] = OrderedDict()

    def add(self, tenant: str, job: ParentJob) -> None:
        if job.size <= INLINE_BYTES:
            self._jobs[tenant, job.id] = job
            if len(self._jobs) > MOST_JOBS:
                self._jobs.popitem(last=False)

    def get(self, tenant: str, job: str) -> ParentJob | None:
        if found := self._jobs.get((tenant, job)):
            self._jobs.move_to_end((tenant, job))
        return found


@dataclass(frozen=True)
class OpenCase:
    anatomy: Anatomy
    matrices: MatrixKey
    size: int


class RecentCases:
    """By the name of the blob that each was read from."""

    def __init__(self) -> None:
        self._cases: OrderedDict[str, OpenCase] = OrderedDict()

    def add(self, blob: str, case: OpenCase) -> None:
        self._cases[blob] = case
        while len(self._cases) > MOST_JOBS or sum(kept.size for kept in self._cases.values()) > MOST_CASE_BYTES:
            self._cases.popitem(last=False)

    def get(self, blob: str) -> OpenCase | None:
        if found := self._cases.get(blob):
            self._cases.move_to_end(blob)
        return found
