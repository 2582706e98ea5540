"""Solving a `Problem` in this process, and re-solving it."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import orjson

from proxserve import solver
from proxserve.client import printing
from proxserve.client.display import IterationLog
from proxserve.client.result import changes_of_terms
from proxserve.client.transport import to_json
from proxserve.client.vocabulary import Fitted, Vocabulary
from proxserve.errors import InvalidInput
from proxserve.planning.anatomy import rows_of
from proxserve.protocol import parsing
from proxserve.protocol.tasks import Task
from proxserve.solver.arrays import Matrix, canonical_matrix, is_spread
from proxserve.solver.problem.settings import make_settings
from proxserve.solver.stacks import each_part, parts_of, stacked_shape

if TYPE_CHECKING:
    from proxserve.client.problem import Problem


def _local_matrix(given: Any, field: str) -> Matrix:
    if isinstance(given, str):
        raise InvalidInput(f"{field} is given by its hash, which needs a service")
    return given if is_spread(given) and field != "P" else canonical_matrix(given, field)


class LocalResult(solver.Result, Fitted):
    """It keeps the matrix and its factorizations, for `resolve`. A pickle leaves those out."""

    def __init__(self, result: solver.Result, vocabulary: Vocabulary, task: Task, prepared: "solver.Solver") -> None:
        super().__init__(**{field.name: getattr(result, field.name) for field in fields(result)})
        self.vocabulary = vocabulary
        self._origin: tuple[Task, solver.Solver] | None = (task, prepared)

    def __new__(cls, *parts: Any, **named: Any) -> Any:
        """`dataclasses.replace` gives the fields alone, and gets a plain result."""
        return solver.Result(**named) if named else super().__new__(cls)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_origin": None}

    def __repr__(self) -> str:
        return f"<Result: {self.status}, objective {self.objective}, {self.iterations} iterations>"

    def __str__(self) -> str:
        return printing.as_text(self, self.x)

    def _repr_html_(self) -> str:
        return printing.as_html(self, self.x)

    @property
    def solved(self) -> bool:
        return self.status == "solved"

    def resolve(
        self, changes: Mapping[str, Any] | None = None, /, *, verbose: bool = False, **named: Any
    ) -> "LocalResult":
        """Re-solve warm, as a service's `Result.resolve` does."""
        if self._origin is None:
            raise InvalidInput("a result from a pickle has no matrix; solve its problem with warm_start=result")
        task, prepared = self._origin
        names = {side: [term.name for term in task.terms(side) if term.name] for side in "fg"}
        body = changes_of_terms(names, {**(changes or {}), **named}, self.vocabulary)
        task = task.changed(parsing.validate(parsing.CHANGES, orjson.loads(to_json(body))))
        return _run(prepared, task, self.vocabulary, self, None, verbose)

    def sweep(self, steps: Iterable[Mapping[str, Any]]) -> list["LocalResult"]:
        """One re-solve for each step, each from the one before."""
        results = [self]
        for step in steps:
            results.append(results[-1].resolve(step))
        return results[1:]


def _run(
    prepared: "solver.Solver", task: Task, vocabulary: Vocabulary, start: Any, monitor: Any, verbose: bool
) -> LocalResult:
    log = IterationLog(verbose)

    def watch(progress: solver.Progress) -> None:
        log.row(progress)
        if monitor:
            monitor(progress)

    result = prepared.solve(task.problem, task.settings, start, watch if verbose else monitor, checked=True)
    log.end(result)
    return LocalResult(result, vocabulary, task, prepared)


def solve_here(
    problem: "Problem", device: str, monitor: Any, start: Any, verbose: bool, prepared: "solver.Solver | None" = None
) -> LocalResult:
    """`prepared` is an earlier solver of the same matrices."""
    matrix = each_part(problem.matrix, "matrix", _local_matrix)
    shape = stacked_shape({name: part.shape for name, part in parts_of(matrix, "matrix").items()})
    if problem.cones is None:
        stated: Any = solver.GraphProblem(problem.f or (), problem.g or (), problem.offset)
    else:
        stated = solver.ConeProblem(problem.b, problem.c, problem.cones, problem.offset)
    structures = {
        name: None if rows is None else rows_of(rows, shape[0], f"structures[{name!r:.60}]")
        for name, rows in (problem.structures or {}).items()
    }
    task = Task(stated.check(*shape), make_settings(problem.settings), shape, structures=structures)
    if prepared is None:
        P = None if problem.P is None else each_part(problem.P, "P", _local_matrix)
        prepared = solver.Solver(matrix, P, device, checked=True)
    return _run(prepared, task, problem.vocabulary, start, monitor, verbose)


def solver_of(result: LocalResult) -> "solver.Solver | None":
    return result._origin and result._origin[1]
