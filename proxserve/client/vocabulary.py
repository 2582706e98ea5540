"""What a builder knows that its terms do not say: its own words for a re-solve, and what x stands for."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.solver.arrays import Floats, canonical_matrix, finite, is_frame, require


def is_series(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].Series)


def in_order(values: Any, labels: Any, name: str) -> Any:
    """A Series in the order of `labels`, if there are any. Whatever else is given is taken to be in that order."""
    if labels is None or not is_series(values) or values.index.equals(labels):
        return values
    if missing := [label for label in labels if label not in values.index]:
        raise InvalidInput(f"{name} has no value labelled {missing[0]!r:.60}; to match by position, give its .values")
    if not values.index.is_unique:
        raise InvalidInput(f"{name} repeats a label, and is in another order; to match by position, give its .values")
    return values.loc[labels]


@dataclass(frozen=True)
class Effect:
    """A word sets this field of this term to `multiple` times its value to the `power`."""

    term: str
    field: str
    multiple: Any = 1.0
    power: int = 1

    def of(self, value: Any, word: str) -> Any:
        if self.field == "upper":
            return value
        values = finite(value, word)
        if self.field in "ce" or self.power < 0:
            rule = "must be positive" if self.power < 0 else "must not be negative"
            require(values > 0 if self.power < 0 else values >= 0, values, word, rule)
        return self.multiple * values**self.power


@dataclass(frozen=True)
class Vocabulary:
    words: Mapping[str, tuple[Effect, ...]] = field(default_factory=dict)
    labels: Any = None  # a pandas Index, of the coefficients
    intercept: bool = False  # whether it is the last of x
    classes: Any = None  # of a classifier: the one for a negative score, then the other

    def in_terms(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The same changes, with each word as the fields that it sets. A mapping is always a term's change."""
        said = {word: value for word, value in changes.items() if word in self.words and not isinstance(value, Mapping)}
        terms = {key: value for key, value in changes.items() if key not in said}
        for word, value in said.items():
            for effect in self.words[word]:
                setting = {effect.field: effect.of(in_order(value, self.labels, word), word)}
                terms[effect.term] = setting | dict(terms.get(effect.term, {}))
        return terms


class Fitted:
    """The part of a result that speaks of the model."""

    vocabulary: Vocabulary

    @property
    def x(self) -> Floats:
        raise NotImplementedError

    @property
    def coef(self) -> Any:
        """x without the intercept. It is a Series, if the builder was given labels."""
        values = self.x[: len(self.x) - self.vocabulary.intercept]
        labels = self.vocabulary.labels
        return values if labels is None else sys.modules["pandas"].Series(values, labels)

    @property
    def intercept(self) -> float:
        return float(self.x[-1]) if self.vocabulary.intercept else 0.0

    def decision_function(self, A: Any) -> Any:
        """A coef + intercept. A DataFrame's columns are matched by name, and its index is kept."""
        labels = self.vocabulary.labels
        if is_frame(A) and labels is not None and not A.columns.equals(labels):
            if missing := [label for label in labels if label not in A.columns]:
                raise InvalidInput(f"A has no column {missing[0]!r:.60}, which the model was fitted with")
            A = A[labels]
        rows = canonical_matrix(A, "A")
        coef = np.asarray(self.coef)
        if rows.shape[1] != len(coef):
            raise InvalidInput(f"A has {rows.shape[1]} columns but the model has {len(coef)} coefficients")
        return _labelled_as(A, rows @ coef + self.intercept)

    def predict(self, A: Any) -> Any:
        """The fitted values of new rows; for a classifier, their labels."""
        scores = self.decision_function(A)
        classes = self.vocabulary.classes
        return scores if classes is None else _labelled_as(A, classes[(np.asarray(scores) > 0).astype(int)])


def _labelled_as(A: Any, values: Any) -> Any:
    return sys.modules["pandas"].Series(values, A.index) if is_frame(A) else values
