"""The two forms of problem, apart from their matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from proxserve.solver.arrays import finite, require, vector
from proxserve.solver.errors import InvalidInput
from proxserve.solver.terms import Terms, check_terms


@dataclass(frozen=True)
class GraphProblem:
    """minimize f(y) + g(x) + offset, subject to y = A x."""

    f: Terms = ()
    g: Terms = ()
    offset: float = 0.0

    def check(self, rows: int, columns: int) -> "GraphProblem":
        f, g = check_terms(self.f, rows, "f"), check_terms(self.g, columns, "g")
        return GraphProblem(f, g, float(finite(self.offset, "offset")))


@dataclass(frozen=True)
class Cones:
    """A product of cones, in the order of these fields. A negative power exponent means the dual cone."""

    zero: int = 0
    nonneg: int = 0
    soc: Sequence[int] = ()
    psd: Sequence[int] = ()
    exp: int = 0
    exp_dual: int = 0
    power: Sequence[float] = ()

    @property
    def linear_rows(self) -> int:
        return self.zero + self.nonneg

    @property
    def block_sizes(self) -> list[int]:
        """The rows of each cone after the linear ones."""
        triples = self.exp + self.exp_dual + len(self.power)
        return [*self.soc, *(side * (side + 1) // 2 for side in self.psd), *[3] * triples]

    def check(self, rows: int) -> "Cones":
        counts: dict[str, Any] = {}
        for name, least in (("zero", 0), ("nonneg", 0), ("exp", 0), ("exp_dual", 0), ("soc", 1), ("psd", 1)):
            sizes = finite(getattr(self, name), f"cones.{name}")
            if sizes.ndim != least:
                raise InvalidInput(f"cones.{name} must be a {'list of sizes' if least else 'count'}")
            valid = (sizes >= least) & (sizes <= rows) & (sizes == np.floor(sizes))
            require(valid, sizes, f"cones.{name}", f"must be a whole number from {least} to the matrix's {rows} rows")
            counts[name] = tuple(sizes.astype(int).tolist()) if least else int(sizes)
        power = np.atleast_1d(finite(self.power, "cones.power"))
        require((abs(power) > 0) & (abs(power) < 1), power, "cones.power", "must be between 0 and 1")
        cones = Cones(**counts, power=tuple(power.tolist()))
        if (covered := cones.linear_rows + sum(cones.block_sizes)) != rows:
            raise InvalidInput(f"cones cover {covered} rows but the matrix has {rows}")
        return cones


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
        b, c = vector(self.b, "b", rows, "rows"), vector(self.c, "c", columns, "columns")
        return ConeProblem(b, c, cones.check(rows), float(finite(self.offset, "offset")))


Problem = GraphProblem | ConeProblem
