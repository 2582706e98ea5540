"""A finished job, with its vectors as arrays."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from proxserve.errors import InvalidInput
from proxserve.protocol.replies import Job, TermSummary
from proxserve.solver.arrays import Floats

if TYPE_CHECKING:
    from proxserve.client.session import Client


def changes_for(job: Job, given: Mapping[str, Any]) -> dict[str, Any]:
    """The body of a re-solve, from keys that name a term of `job` or a field of the request."""
    body: dict[str, Any] = {}
    for key, value in given.items():
        sides = [side for side, names in job.terms.items() if key in names]
        if sides and isinstance(value, Mapping) and (key not in ("settings", "f", "g") or "name" not in value):
            if len(sides) > 1:
                raise InvalidInput(f"{key!r} names a term of both f and g; write f=[{{'name': {key!r}, ...}}]")
            body.setdefault(sides[0], []).append({"name": key, **value})
        elif key in ("f", "g"):
            body.setdefault(key, []).extend([value] if isinstance(value, Mapping) else value)
        elif key in ("b", "c", "offset", "settings", "name", "plan", "amend"):
            body[key] = value
        elif sides:
            raise InvalidInput(f"{key} must map fields to their new values, such as {key}={{'c': 4}}")
        else:
            names = ", ".join(repr(name) for names in job.terms.values() for name in names) or "none"
            raise InvalidInput(f"{key!r} is no term of the job; its names are: {names}")
    return body


class Result:
    """Check `status`: only `solved` is a promise. Each vector is fetched when it is first used."""

    def __init__(self, client: "Client", job: Job) -> None:
        assert job.result is not None
        self._client = client
        self._vectors: dict[str, Floats] = {}
        self.job, self.id, self.details = job, job.id, job.result
        self.status, self.objective, self.message = job.result.status, job.result.objective, job.result.message
        self.iterations, self.factorization = job.result.iterations, job.result.factorization
        self.warm_started, self.solved = job.result.warm_started, job.result.status == "solved"
        self.lower_bound = job.result.lower_bound
        self.conflict = job.result.conflict
        self.method = job.result.method

    def __repr__(self) -> str:
        return f"<Result {self.id}: {self.status}, objective {self.objective}, {self.iterations} iterations>"

    def vectors(self, *names: str) -> dict[str, Floats]:
        """These vectors, or all of them, in one request."""
        names = names or (("x", "y", "mu", "nu") if self.job.form == "graph" else ("x", "s", "y"))
        if missing := [name for name in names if name not in self._vectors]:
            self._vectors |= self._client.solution(self.id, missing)
        return {name: self._vectors[name] for name in names}

    @property
    def x(self) -> Floats:
        return self.vectors("x")["x"]

    @property
    def y(self) -> Floats:
        return self.vectors("y")["y"]

    @property
    def mu(self) -> Floats:
        return self.vectors("mu")["mu"]

    @property
    def nu(self) -> Floats:
        return self.vectors("nu")["nu"]

    @property
    def s(self) -> Floats:
        return self.vectors("s")["s"]

    def summary(self) -> dict[str, TermSummary]:
        """Mean, D95, maximum and distribution of each named term."""
        return {term.name: term for term in reversed(self._client.summary(self.id).terms)}

    def resolve(self, changes: Mapping[str, Any] | None = None, /, **named: Any) -> "Result":
        """Re-solve warm: `result.resolve(organ={"c": 4})`. Other keys are b, c, offset and settings."""
        return self._client.resolve(self.job, {**(changes or {}), **named})

    def sweep(self, steps: Iterable[Mapping[str, Any]]) -> list["Result"]:
        """One re-solve for each step, each from the one before."""
        return self._client.sweep(self.job, steps)
