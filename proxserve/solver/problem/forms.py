"""The two forms of problem, apart from their matrices."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from proxserve.solver.arrays import finite, vector
from proxserve.solver.errors import InvalidInput
from proxserve.solver.functions.cones import Cones
from proxserve.solver.problem.terms import Terms, check_terms


@dataclass(frozen=True)
class GraphProblem:
    """minimize f(y) + g(x) + offset, subject to y = A x."""

    f: Terms = ()
    g: Terms = ()
    offset: float = 0.0

    def check(self, rows: int, columns: int) -> "GraphProblem":
        f = check_terms(self.f, rows, "f")
        g = check_terms(self.g, columns, "g")
        return GraphProblem(f, g, float(finite(self.offset, "offset")))


@dataclass(frozen=True)
class ConeProblem:
    """minimize x'Px/2 + c'x + offset, subject to A x + s = b, s in the cones."""

    b: Any
    c: Any
    cones: Any  # a Cones, or a mapping of its fields
    offset: float = 0.0

    def check(self, rows: int, columns: int) -> "ConeProblem":
        cones = self.cones
        if isinstance(cones, Mapping):
            if unknown := set(cones) - {field.name for field in fields(Cones)}:
                raise InvalidInput(f"cones.{min(unknown)} is not a kind of cone")
            cones = Cones(**cones)
        b = vector(self.b, "b", rows, "rows")
        c = vector(self.c, "c", columns, "columns")
        return ConeProblem(b, c, cones.check(rows), float(finite(self.offset, "offset")))


Problem = GraphProblem | ConeProblem
