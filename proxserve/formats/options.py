"""What a user can say about a file where the file itself does not."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from proxserve.errors import InvalidInput
from proxserve.limits import Limits


@dataclass(frozen=True)
class ReadOptions:
    variable: str | None = None
    header: bool | None = None
    index: bool | None = None
    decimal: Literal["point", "comma"] | None = None
    limits: Limits = field(default_factory=Limits)

    def pick(self, matrices: Sequence[str], everything: Sequence[str]) -> tuple[str, list[str]]:
        """The one variable to read from a file of several, and a note of the others."""
        names = ", ".join(f"{name!r:.60}" for name in (matrices or everything)[:30]) or "nothing"
        if self.variable is not None and self.variable not in everything:
            raise InvalidInput(f"variable {self.variable!r:.60} is not in the file, which holds {names}")
        if self.variable is None and len(matrices) != 1:
            what = "several matrices" if matrices else "no numeric matrix at its top level, only"
            raise InvalidInput(f"the file holds {what}: {names}" + ("; choose one with ?variable=" if matrices else ""))
        chosen = matrices[0] if self.variable is None else self.variable
        return chosen, [f"variable {name!r:.60}" for name in everything if name != chosen][:30]
