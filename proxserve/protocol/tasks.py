"""A checked problem with its settings: made from a request, changed by a re-solve, and stored as plain data."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.limits import Limits
from proxserve.planning.anatomy import Anatomy, rows_of
from proxserve.planning.plan import Plan
from proxserve.planning.terms import problem_of
from proxserve.protocol import requests
from proxserve.protocol.structure_words import WORDS, as_fields, check_target, offset_of
from proxserve.solver import ConeProblem, Cones, GraphProblem, Settings, Term, WarmStart
from proxserve.solver.arrays import Ints, Matrix, canonical_matrix, finite, require, vector
from proxserve.solver.problem.forms import Problem
from proxserve.solver.problem.terms import check_terms


def inline_matrix(source: Any, field: str, limits: Limits) -> Matrix:
    """A list of rows, or triplets."""
    if isinstance(source, list):
        for k, row in enumerate(source):
            if len(row) != len(source[0]):
                raise InvalidInput(f"{field}[{k}] has {len(row)} values but {field}[0] has {len(source[0])}")
        dense = canonical_matrix(np.array(source) if source else np.empty((0, 0)), field)
        limits.check_shape(dense.shape, dense.nbytes, field)
        return dense
    limits.check_shape(source.shape, 12 * len(source.values), field)
    for name, size in zip(("rows", "cols"), source.shape, strict=True):
        at = getattr(source, name)
        if len(at) != len(source.values):
            raise InvalidInput(f"{field}.{name} has {len(at)} entries but {field}.values has {len(source.values)}")
        require(
            (at >= 0) & (at < size) & (at == np.floor(at)),
            at,
            f"{field}.{name}",
            f"must be a whole number from 0 to {size - 1}",
        )
    import scipy.sparse as sp  # which a client need not have

    places = (source.rows.astype(np.int64), source.cols.astype(np.int64))
    return canonical_matrix(sp.coo_array((finite(source.values, f"{field}.values"), places), source.shape), field)


@dataclass(frozen=True)
class Task:
    problem: Problem
    settings: Settings
    shape: tuple[int, int]
    warm_start: WarmStart | None = None
    trend: float = 0.0  # in a sweep: see `trend.py`
    structures: dict[str, Ints | None] = field(default_factory=dict)  # see `GraphRequest`
    case: str | None = None  # for a plan: the id of its case,
    plan: str | None = None  # and the text that the problem was made from
    name: str | None = None  # for its job, which keeps it

    @staticmethod
    def of(request: requests.GraphRequest | requests.ConeRequest, shape: tuple[int, int]) -> "Task":
        problem: Problem
        if isinstance(request, requests.GraphRequest):
            problem = GraphProblem([t.given() for t in request.f], [t.given() for t in request.g], request.offset)
            allowed = {"x", "nu"}
        else:
            problem = ConeProblem(request.b, request.c, request.cones.given(), request.offset)
            allowed = {"x", "y", "s"}
        start = {} if request.warm_start is None else request.warm_start.given()
        start = {name: value for name, value in start.items() if value is not None}
        if start.pop("job", None) and start:
            raise InvalidInput("warm_start has both a job and vectors; give one or the other")
        if foreign := set(start) - allowed:
            raise InvalidInput(
                f"warm_start.{min(foreign)} belongs to the other form; give {', '.join(sorted(allowed))}"
            )
        warm = WarmStart(**start).check(*shape) if start else None
        task = Task(problem.check(*shape), Settings(**request.settings.given()), shape, warm, name=request.name)
        return replace(task, structures=task._wholes(getattr(request, "structures", None) or {}))

    @staticmethod
    def of_plan(request: requests.PlanRequest, anatomy: Anatomy) -> "Task":
        settings = Settings(**request.settings.given())
        empty = Task(GraphProblem((), ()), settings, anatomy.shape, case=request.case, name=request.name)
        return empty._with_plan(anatomy.read_plan(request.plan), anatomy)

    def _with_plan(self, plan: Plan, anatomy: Anatomy) -> "Task":
        return replace(self, problem=problem_of(anatomy, plan).check(*self.shape), plan=str(plan))

    def _wholes(self, given: dict[str, Any]) -> dict[str, Ints | None]:
        if unknown := set(given) - {term.name for term in self.terms("f")}:
            raise InvalidInput(f"structures has {min(unknown)!r:.60}, which is no term of f")
        return {
            name: None if rows is None else rows_of(rows, self.shape[0], f"structures[{name!r:.60}]")
            for name, rows in given.items()
        }

    @property
    def form(self) -> str:
        return "graph" if isinstance(self.problem, GraphProblem) else "cone"

    def terms(self, side: str) -> list[Term]:
        return getattr(self.problem, side, [])

    def changed(self, changes: requests.Changes, anatomy: Anatomy | None = None) -> "Task":
        """A plan needs the `anatomy` of its case."""
        settings = replace(self.settings, **given) if (given := changes.settings.given()) else self.settings
        task = replace(self, settings=settings, warm_start=None, trend=0.0, name=changes.name)
        if anatomy is not None:
            return task._with_plan(self._changed_plan(changes, anatomy), anatomy)
        for name in ("plan", "amend"):
            if getattr(changes, name) is not None:
                raise InvalidInput(f"{name} is for the job of a case; change this job by the names of its terms")
        return replace(task, problem=self._changed_problem(changes))

    def _changed_plan(self, changes: requests.Changes, anatomy: Anatomy) -> Plan:
        for name in ("f", "g", "b", "c", "offset"):
            if (value := getattr(changes, name)) is not None and np.size(value):
                raise InvalidInput(f"{name} cannot be changed: the job is a plan, so give amend or plan")
        plan = anatomy.read_plan(self.plan if changes.plan is None else changes.plan)
        return plan.amended(changes.amend or "", anatomy.structures)

    def _changed_problem(self, changes: requests.Changes) -> Problem:
        problem, (m, n) = self.problem, self.shape
        foreign = ("b", "c") if self.form == "graph" else ("f", "g")
        for name in foreign:
            if (value := getattr(changes, name)) is not None and (len(value) or self.form == "graph"):
                raise InvalidInput(f"{name} cannot be changed: the job is in {self.form} form")
        new: dict[str, Any] = {} if changes.offset is None else {"offset": float(finite(changes.offset, "offset"))}
        for side, size in (("f", m), ("g", n)):
            if entries := getattr(changes, side):
                new[side] = _changed_terms(self.terms(side), entries, size, side)
        for name, size, what in (("b", m, "rows"), ("c", n, "columns")):
            if (value := getattr(changes, name)) is not None:
                new[name] = vector(value, name, size, what)
        if changes.f:
            new.setdefault("offset", problem.offset + self._offset_change(changes.f, new["f"]))
        return replace(problem, **new)

    def _offset_change(self, entries: list[requests.TermChange], terms: list[Term]) -> float:
        """A structure's prescribed dose goes on costing nothing."""
        labels = {
            entry.name: f"f[{k}]"
            for k, entry in enumerate(entries)
            if entry.name in self.structures or entry.model_fields_set.intersection(WORDS)
        }
        change = 0.0
        for old, new in zip(self.terms("f"), terms, strict=True):
            if new.name in labels and new.of is None and old.of is None:
                check_target(new, labels[new.name])
                change += offset_of(new.d, new.b, new.count(self.shape[0]))
                change -= offset_of(old.d, old.b, old.count(self.shape[0]))
        return change

    def to_data(self) -> dict[str, Any]:
        problem = dict(vars(self.problem))
        if isinstance(self.problem, GraphProblem):
            problem |= {side: [vars(term) for term in self.terms(side)] for side in "fg"}
        else:
            problem["cones"] = vars(self.problem.cones)
        warm = self.warm_start and vars(self.warm_start)
        return {
            "problem": problem,
            "settings": vars(self.settings),
            "shape": self.shape,
            "warm_start": warm,
            "trend": self.trend,
            "structures": [{"name": name, "rows": rows} for name, rows in self.structures.items()],
            "case": self.case,
            "plan": self.plan,
        }

    @staticmethod
    def from_data(data: dict[str, Any]) -> "Task":
        fields, problem = data["problem"], None
        if "cones" in fields:
            cones: dict[str, Any] = {
                name: tuple(value) if isinstance(value, list) else value for name, value in fields["cones"].items()
            }
            problem = ConeProblem(**fields | {"cones": Cones(**cones)})
        else:
            sides = {side: [Term(**term) for term in fields[side]] for side in "fg"}
        warm = WarmStart(**data["warm_start"]) if data["warm_start"] else None
        rows, columns = data["shape"]
        return Task(
            problem or GraphProblem(**fields | sides),
            Settings(**data["settings"]),
            (rows, columns),
            warm,
            data.get("trend", 0.0),
            {entry["name"]: entry["rows"] for entry in data.get("structures", ())},
            data.get("case"),
            data.get("plan"),
        )


def _changed_terms(terms: list[Term], entries: list[requests.TermChange], size: int, side: str) -> list[Term]:
    places = {term.name: at for at, term in enumerate(terms) if term.name is not None}
    new, labels = list(terms), {}
    for k, entry in enumerate(entries):
        if (at := places.get(entry.name)) is None:
            known = ", ".join(map(repr, list(places)[:20])) or "none"
            raise InvalidInput(
                f"{side}[{k}].name {entry.name!r} is no term of the job's {side}; its names are: {known}"
            )
        if at in labels:
            raise InvalidInput(f"{side}[{k}] changes {entry.name!r} a second time")
        given, labels[at] = entry.given(), f"{side}[{k}]"
        given.pop("scale", None)
        given = as_fields(new[at], given, labels[at])
        if given.get("range") is not None or given.get("indices") is not None:
            given = {"range": None, "indices": None} | given
        for weight, factor in entry.scale.items():
            given[weight] = np.multiply(given.get(weight, getattr(new[at], weight)), factor)
        new[at] = replace(new[at], **given)
    return check_terms(new, size, side, labels)
