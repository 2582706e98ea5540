"""A finished job, with its vectors as arrays."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from proxserve.client import printing
from proxserve.client.vocabulary import Fitted, Vocabulary
from proxserve.errors import InvalidInput, ProxserveError
from proxserve.protocol.replies import Job, TermSummary
from proxserve.solver.arrays import Floats

if TYPE_CHECKING:
    from proxserve.client.session import Client


def changes_for(job: Job, given: Mapping[str, Any], vocabulary: Vocabulary | None = None) -> dict[str, Any]:
    """The body of a re-solve, from keys that are a builder's word, a term's name or a field of the request."""
    return changes_of_terms(job.terms, given, vocabulary or Vocabulary())


def changes_of_terms(
    terms: Mapping[str, list[str]], given: Mapping[str, Any], vocabulary: Vocabulary
) -> dict[str, Any]:
    body: dict[str, Any] = {}
    for key, value in vocabulary.in_terms(given).items():
        sides = [side for side, names in terms.items() if key in names]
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
            names = ", ".join(repr(name) for names in terms.values() for name in names) or "none"
            words = f"; its builder's words are: {', '.join(vocabulary.words)}" if vocabulary.words else ""
            raise InvalidInput(f"{key!r} is no term of the job; its names are: {names}{words}")
    return body


class Result(Fitted):
    """Check `status`: only `solved` is a promise. Each vector is fetched when it is first used.

    A pickle holds every vector and the service's address, but no API key.
    """

    def __init__(self, client: "Client", job: Job, vocabulary: Vocabulary | None = None) -> None:
        assert job.result is not None
        self._client = client
        self.vocabulary = vocabulary or Vocabulary()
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

    def __str__(self) -> str:
        return printing.as_text(self, self._shown_x())

    def _repr_html_(self) -> str:
        return printing.as_html(self, self._shown_x())

    def _shown_x(self) -> Floats | None:
        """Printing must not fail because the job has expired."""
        try:
            return self.x
        except ProxserveError:
            return None

    def __getstate__(self) -> dict[str, Any]:
        self.vectors()
        return vars(self) | {"_client": self._client.without_key()}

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

    def resolve(self, changes: Mapping[str, Any] | None = None, /, *, verbose: bool = False, **named: Any) -> "Result":
        """Re-solve warm: `result.resolve(organ={"c": 4})`. Other keys are a builder's words, b, c, offset, settings."""
        return self._client.resolve(self, {**(changes or {}), **named}, verbose=verbose)

    def sweep(self, steps: Iterable[Mapping[str, Any]]) -> list["Result"]:
        """One re-solve for each step, each from the one before."""
        return self._client.sweep(self, steps)
