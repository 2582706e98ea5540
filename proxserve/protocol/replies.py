"""What the service answers. Readers ignore fields that they do not know, so that replies can grow."""

from typing import Literal

from pydantic import BaseModel, Field

from proxserve.solver.problem.result import Status

JobStatus = Literal["queued", "running", "finished", "cancelled", "failed"]
LIVE = ("queued", "running")


class Progress(BaseModel):
    iteration: int = 0
    objective: float | None = None
    primal_residual: float | None = None
    dual_residual: float | None = None
    gap: float | None = None


class Timings(BaseModel):
    queue: float
    setup: float
    solve: float


class JobResult(BaseModel):
    """The residuals and the gap are relative. A number that is not finite is null."""

    status: Status
    message: str | None = None
    objective: float | None
    iterations: int
    newton_steps: int
    primal_residual: float | None
    dual_residual: float | None
    gap: float | None
    lower_bound: float | None = Field(None, description="No x does better. Null if no feasible dual point was found.")
    conflict: list[str] | list[int] | None = Field(
        None, description="When infeasible: the terms, or in cone form the rows, that clash, the heaviest first."
    )
    method: str | None = Field(None, description="The one that finished. Null for a job of an earlier release.")
    factorization: Literal["computed", "cached"] = Field(description="Of the projection that the solve began with.")
    refactorizations: int = Field(
        description="Later ones, for new penalties, a new working set or, with a P, a new rho."
    )
    warm_started: bool
    device: str
    projector: str
    precision: str
    timings: Timings


class Job(BaseModel):
    id: str
    status: JobStatus
    form: Literal["graph", "cone"]
    matrix: str = Field(description="Its hash; for a stack, that of the top part.")
    stack: list[str] | None = Field(None, description="For a stack, the hash of each part.")
    name: str | None = None
    case: str | None = Field(None, description="For a plan, the id of its case.")
    parent: str | None = None
    worker: str | None = None
    terms: dict[str, list[str]] = Field({}, description="The names of the terms of f and of g.")
    created: float = Field(description="Seconds since 1970.")
    attempts: int = 0
    progress: Progress | None = None
    result: JobResult | None = None
    error: str | None = None


class JobList(BaseModel):
    jobs: list[Job]
    next: str | None = Field(None, description="The `cursor` of the next page.")


class Solution(BaseModel):
    """x, y, mu and nu in graph form; x, s and y in cone form."""

    x: list[float] | None = None
    y: list[float] | None = None
    mu: list[float] | None = None
    nu: list[float] | None = None
    s: list[float] | None = None


class MatrixInfo(BaseModel):
    hash: str
    shape: list[int]
    nnz: int
    dtype: Literal["float32", "float64"]
    sparse: bool
    skipped: list[str] = Field([], description="In the reply to an upload: what in the file was not the matrix.")


class MatrixList(BaseModel):
    matrices: list[MatrixInfo]
    next: str | None = None


class Worker(BaseModel):
    id: str
    device: str
    busy: bool
    matrices: list[str] = Field(description="Those of the caller's matrices that it holds prepared.")
    cache_bytes: int
    cache_limit: int


class WorkerList(BaseModel):
    workers: list[Worker]


class TermSummary(BaseModel):
    """How the coordinates of one named term are distributed; for a structure, its dose-volume histogram.

    A term of f is summarized on A x, and a structure is whole.
    """

    name: str
    side: Literal["f", "g"]
    h: str
    of: str | dict[str, float] | None = None
    statistic: float | None = Field(None, description="With `of`, its value; the worst, if there are several groups.")
    count: int
    is_structure: bool = False
    parameters: dict[str, float] = Field(description="a to e; the mean, where one varies over the term.")
    varying: list[str]
    mean: float
    minimum: float
    maximum: float
    d95: float = Field(description="The value that 95% of the coordinates reach.")
    levels: list[float] = Field(description="The values that 100%, 99.5%, ... 0% of the coordinates reach.")


class Summary(BaseModel):
    offset: float
    terms: list[TermSummary]


class Health(BaseModel):
    status: str


class ErrorReply(BaseModel):
    """RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
