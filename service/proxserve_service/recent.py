"""The problems of the latest small jobs. A job's problem never changes, so a re-solve need not fetch it."""

from collections import OrderedDict
from dataclasses import dataclass

from proxserve.protocol.tasks import Task
from proxserve.store.connection import INLINE_BYTES
from proxserve.store.matrix_key import MatrixKey

MOST_JOBS = 128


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
