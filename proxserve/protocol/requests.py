"""What users send."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag

from proxserve.protocol.fields import Bound, Hash, Indices, Name, Parameter, Sizes, StatisticName, Strict, Vector
from proxserve.solver.functions.scalar import CODES
from proxserve.solver.problem.settings import Method, Precision, Preconditioner, Projector, Settings, Stop
from proxserve.solver.stacks import MOST_PARTS

_DEFAULT = Settings()


class StoredMatrix(Strict):
    hash: Hash


class Triplets(Strict):
    """In any order; duplicates add."""

    shape: list[Annotated[int, Field(ge=1)]] = Field(min_length=2, max_length=2)
    rows: Indices
    cols: Indices
    values: Vector


class Stack(Strict):
    """Matrices of equal width, one under the other. A stored one is not copied."""

    stack: list["MatrixSource"] = Field(min_length=1, max_length=MOST_PARTS)


def _matrix_kind(value: Any) -> str | None:
    if isinstance(value, dict):
        return "<stored>" if "hash" in value else "<stack>" if "stack" in value else "<triplets>"
    return "<rows>" if isinstance(value, list) else None


MatrixSource = Annotated[
    Annotated[StoredMatrix, Tag("<stored>")]
    | Annotated[Triplets, Tag("<triplets>")]
    | Annotated[Stack, Tag("<stack>")]
    | Annotated[list[Vector], Tag("<rows>")],
    Discriminator(
        _matrix_kind,
        custom_error_type="matrix",
        custom_error_message='must be {"hash": ...}, a list of rows, triplets, or {"stack": [...]}',
    ),
]
Stack.model_rebuild()


def unwrapped(source: Any) -> Any:
    """A `MatrixSource` with its stacks as the mappings that `solver/stacks.py` reads."""
    return {"stack": [unwrapped(part) for part in source.stack]} if isinstance(source, Stack) else source


def _without_defaults(schema: dict[str, Any]) -> None:
    """A field that a change leaves out keeps its value. A generated client would send any default, and so reset it."""
    for field in schema["properties"].values():
        field.pop("default", None)


class _TermFields(Strict):
    a: Parameter = 1.0
    b: Parameter = 0.0
    c: Parameter = 1.0
    d: Parameter = 0.0
    e: Parameter = 0.0
    lower: Bound = None
    upper: Bound = None
    range: Annotated[list[int], Field(min_length=2, max_length=2)] | None = None
    indices: Indices | None = None
    of: StatisticName | None = Field(default=None, description="The term acts on this statistic of its coordinates.")
    groups: Sizes | None = Field(default=None, description="With `of`: one size, or a list of sizes, of the groups.")
    spare: int = Field(default=0, ge=0, description="So many coordinates, the costliest, are let off a one-sided h.")


class Term(_TermFields):
    """The cost c h(a t - b) + d t + e t^2 / 2, with lower <= t <= upper, of each coordinate t that it covers."""

    h: str = Field(description=f"One of {', '.join(sorted(CODES))}, in any letter case or as POGS spells it.")
    name: Name | None = None


class TermChange(_TermFields):
    """Replaces only the fields that it gives. A structure's term also takes the words of a `Structure`."""

    model_config = ConfigDict(json_schema_extra=_without_defaults)

    name: Name
    h: str = "zero"
    scale: dict[Literal["c", "d", "e"], float] = Field(default={}, description="Multiplies these weights.")
    prescription: float | None = None
    under: float = 1.0
    over: float = 1.0
    weight: float = 1.0
    limit: float | None = None
    min_dose: float | None = None
    max_dose: float | None = None


def _listed(item: type[Strict]) -> Any:
    return BeforeValidator(
        lambda value: [value] if isinstance(value, dict) else value,
        json_schema_input_type=list[item] | item,  # type: ignore[valid-type]
    )


class SolveSettings(Strict):
    rel_tol: float = Field(default=_DEFAULT.rel_tol, gt=0, lt=1)
    abs_tol: float | None = Field(default=None, ge=0, description="By default taken from the problem's own sizes.")
    max_iter: Annotated[int, BeforeValidator(lambda n: int(n) if type(n) is float and n.is_integer() else n)] = Field(
        default=_DEFAULT.max_iter, ge=1, le=10**15
    )
    time_limit: float | None = Field(default=None, gt=0, allow_inf_nan=False, description="Seconds.")
    rho: float | None = Field(default=None, gt=0)
    adaptive_rho: bool = True
    alpha: float | None = Field(default=None, gt=0, lt=2, description="Over-relaxation.")
    stop: Stop = "auto"
    method: Method = "auto"
    projector: Projector = "auto"
    precision: Precision = "auto"
    preconditioner: Preconditioner = "jacobi"
    newton: bool = Field(default=True, description="Whether `auto` may take Newton steps.")


class SettingsChange(SolveSettings):
    """Replaces only the settings that it gives."""

    model_config = ConfigDict(json_schema_extra=_without_defaults)


class WarmStart(Strict):
    """An earlier job, or vectors: x and nu in graph form; x, y and s in cone form."""

    job: Name | None = None
    x: Vector | None = None
    nu: Vector | None = None
    y: Vector | None = None
    s: Vector | None = None


class Cones(Strict):
    zero: int = Field(default=0, ge=0)
    nonneg: int = Field(default=0, ge=0)
    soc: Indices = ()
    psd: Indices = ()
    exp: int = Field(default=0, ge=0)
    exp_dual: int = Field(default=0, ge=0)
    power: Vector = ()


class _Problem(Strict):
    matrix: MatrixSource
    offset: float = 0.0
    settings: SolveSettings = SolveSettings()
    warm_start: WarmStart | None = None
    name: Name | None = Field(default=None, description="Of the job.")


class GraphRequest(_Problem):
    """minimize f(y) + g(x) + offset, subject to y = A x."""

    f: Annotated[list[Term], _listed(Term)] = Field(default=[])
    g: Annotated[list[Term], _listed(Term)] = Field(default=[])
    structures: dict[str, Indices | None] | None = Field(
        default=None,
        description="The terms of f that are structures: each one's whole rows for the summary, or null for its own.",
    )


class ConeRequest(_Problem):
    """minimize x'Px/2 + c'x + offset, subject to A x + s = b, s in the cones."""

    b: Vector
    c: Vector
    cones: Cones
    P: MatrixSource | None = None


class PlanRequest(Strict):
    """A treatment plan for a stored case."""

    case: Hash
    plan: str | list[str] | None = Field(default=None, description="Its lines; by default the case's own.")
    settings: SolveSettings = SolveSettings()
    name: Name | None = Field(default=None, description="Of the job.")


def _form(value: Any) -> str:
    if isinstance(value, dict) and "case" in value:
        return "<plan>"
    conic = isinstance(value, dict) and ("cones" in value or ("f" not in value and "g" not in value and "c" in value))
    return "<cone>" if conic else "<graph>"


ProblemRequest = Annotated[
    Annotated[GraphRequest, Tag("<graph>")]
    | Annotated[ConeRequest, Tag("<cone>")]
    | Annotated[PlanRequest, Tag("<plan>")],
    Discriminator(_form),
]


class Changes(Strict):
    model_config = ConfigDict(json_schema_extra=_without_defaults)

    f: Annotated[list[TermChange], _listed(TermChange)] = Field(default=[])
    g: Annotated[list[TermChange], _listed(TermChange)] = Field(default=[])
    b: Vector | None = None
    c: Vector | None = None
    offset: float | None = None
    settings: SettingsChange = SettingsChange()
    plan: str | list[str] | None = Field(default=None, description="For a case's job: the whole plan anew.")
    amend: str | list[str] | None = Field(default=None, description="For a case's job: lines to change or add.")
    name: Name | None = Field(default=None, description="Of the new job.")


class Renaming(Strict):
    name: Name | None = Field(description="Null takes the name away.")


class Sweep(Strict):
    """Each step changes the problem of the step before."""

    steps: list[Changes] = Field(min_length=1)
