"""A result in words: for a terminal, and as a table for a notebook."""

from html import escape
from typing import Any

import numpy as np

SHOWN = 10  # coefficients


def _facts(result: Any, x: Any) -> dict[str, str]:
    facts = {"status": result.status}
    if result.status not in ("infeasible", "unbounded"):
        numbers = {"objective": result.objective, "at least": result.lower_bound}
        facts |= {name: f"{value:.8g}" for name, value in numbers.items() if value is not None}
    if result.conflict:
        facts["conflict"] = ", ".join(map(repr, result.conflict[:SHOWN]))
    facts["work"] = f"{result.iterations} iterations, ending in {result.method}; factorization {result.factorization}"
    if x is not None and result.status != "infeasible":
        facts |= _coefficients(result, x)
    return facts | ({"advice": result.message} if result.message else {})


def _coefficients(result: Any, x: Any) -> dict[str, str]:
    labels = result.vocabulary.labels
    intercept = {"intercept": f"{result.intercept:.6g}"} if result.vocabulary.intercept else {}
    if labels is None:
        shown = np.array2string(x[: len(x) - len(intercept)], precision=5, threshold=SHOWN, max_line_width=200)
        return {"coef" if intercept else "x": shown} | intercept
    largest = np.argsort(-abs(x[: len(labels)]), kind="stable")[:SHOWN]
    named = ", ".join(f"{labels[k]!r:.40}: {x[k]:.6g}" for k in largest)
    return {"coef": named + (f" and {len(labels) - SHOWN} smaller" if len(labels) > SHOWN else "")} | intercept


def as_text(result: Any, x: Any) -> str:
    return "\n".join(f"{name:10} {text}" for name, text in _facts(result, x).items())


def as_html(result: Any, x: Any) -> str:
    cell = '<td style="text-align:left">'
    rows = (f"<tr><th>{name}</th>{cell}{escape(text)}</td></tr>" for name, text in _facts(result, x).items())
    return f"<table>{''.join(rows)}</table>"
