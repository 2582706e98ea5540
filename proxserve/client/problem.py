"""A problem together with its matrices, to send to a service or to solve in-process."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from proxserve import solver
from proxserve.errors import InvalidInput
from proxserve.solver.arrays import Matrix, canonical_matrix
from proxserve.solver.problem.settings import make_settings
from proxserve.solver.stacks import each_part, parts_of, stacked_shape


def _local_matrix(given: Any, field: str) -> Matrix:
    if isinstance(given, str):
        raise InvalidInput(f"{field} is given by its hash, which needs a service")
    return canonical_matrix(given, field)


def _plain(value: Any) -> Any:
    """Terms and cones as the mappings that JSON takes."""
    if isinstance(value, solver.Term | solver.Cones):
        return {key: entry for key, entry in vars(value).items() if entry is not None}
    return [_plain(entry) for entry in value] if isinstance(value, list | tuple) else value


@dataclass(frozen=True)
class Problem:
    """Graph form with `f` and `g`, or cone form with `b`, `c`, `cones` and `P`.

    A matrix may be a stored one's hash, or `{"stack": [matrix, ...]}`.
    """

    matrix: Any
    f: Any = None
    g: Any = None
    b: Any = None
    c: Any = None
    cones: Any = None
    P: Any = None
    offset: float = 0.0
    settings: Mapping[str, Any] = field(default_factory=dict)
    structures: Mapping[str, Any] | None = None  # see `GraphRequest`
    name: str | None = None  # of its job

    def with_settings(self, **settings: Any) -> "Problem":
        return replace(self, settings={**self.settings, **settings})

    def body(self) -> dict[str, Any]:
        """The request, but for its matrices."""
        parts = {"f": _plain(self.f), "g": _plain(self.g), "b": self.b, "c": self.c, "cones": _plain(self.cones)}
        parts |= {"structures": self.structures and dict(self.structures), "name": self.name}
        return {key: part for key, part in parts.items() if part is not None} | {
            "offset": self.offset,
            "settings": dict(self.settings),
        }

    def solve(self, device: str = "cpu", monitor: Any = None, warm_start: Any = None, **settings: Any) -> solver.Result:
        """Solve in this process, with no service."""
        matrix = each_part(self.matrix, "matrix", _local_matrix)
        shape = stacked_shape({name: part.shape for name, part in parts_of(matrix, "matrix").items()})
        if self.cones is None:
            problem: Any = solver.GraphProblem(self.f or (), self.g or (), self.offset)
        else:
            problem = solver.ConeProblem(self.b, self.c, self.cones, self.offset)
        problem, chosen = problem.check(*shape), make_settings({**self.settings, **settings})
        P = None if self.P is None else each_part(self.P, "P", _local_matrix)
        return solver.Solver(matrix, P, device, checked=True).solve(problem, chosen, warm_start, monitor, checked=True)
