"""The stored matrices of a job, written as one text. It is also the key of their factorizations in a worker.

Each name is `TENANT:HASH`. Tabs join the parts of a stack, and a space sets those of P apart. So the Lua script, which
only needs to know every name, splits at any white space.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class MatrixKey:
    A: tuple[str, ...]
    P: tuple[str, ...] = ()

    @staticmethod
    def parse(text: str) -> "MatrixKey":
        return MatrixKey(*(tuple(names.split("\t")) for names in text.split(" ")))

    def __str__(self) -> str:
        return " ".join("\t".join(names) for names in (self.A, self.P) if names)

    @property
    def hashes(self) -> list[str]:
        """Of A's parts."""
        return [name.split(":")[1] for name in self.A]
