"""A problem together with its matrices, to send to a service or to solve in-process."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from proxserve import solver
from proxserve.client.vocabulary import Vocabulary

if TYPE_CHECKING:
    from proxserve.client.local import LocalResult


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
    vocabulary: Vocabulary = field(default_factory=Vocabulary, repr=False)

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

    def solve(
        self, device: str = "cpu", monitor: Any = None, warm_start: Any = None, verbose: bool = False, **settings: Any
    ) -> "LocalResult":
        """Solve in this process, with no service."""
        from proxserve.client.local import solve_here

        return solve_here(self.with_settings(**settings), device, monitor, warm_start, verbose)
