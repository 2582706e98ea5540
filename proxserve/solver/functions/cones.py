"""A product of cones: its sizes, and their checks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxserve.solver.arrays import finite, require
from proxserve.solver.errors import InvalidInput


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
