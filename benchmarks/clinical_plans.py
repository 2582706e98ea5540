"""Plans as clinics state them, on the cases of `doses.py`, and their objectives in plain NumPy. Doses are in Gy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

Fields = dict[str, Any]
Plan = dict[str, Fields]  # terms by their names
BEAMS = [{"h": "ind_ge0"}]


@dataclass(frozen=True)
class Case:
    dose: Any
    rows: dict[str, Any]

    @staticmethod
    def load(folder: Path) -> "Case":
        return Case(sp.csr_array(sp.load_npz(folder / "dose.npz")), dict(np.load(folder / "structures.npz")))

    def weight(self, structure: str, value: float) -> Fields:
        """Of a mean of squares over the structure."""
        return {"c": 2 * value / len(self.rows[structure])}

    def sessions(self) -> dict[str, tuple[Plan, list[Plan]]]:
        """For each kind, a first plan and then a planner's changes, each to the plan before."""
        target, core, body = ({"indices": self.rows[name], "h": "zero"} for name in ("target", "core", "body"))
        squares = {  # the default of matRad and pyRadPlan for this phantom
            "target": target | {"h": "square", "b": 50} | self.weight("target", 1000),
            "core": core | {"h": "square_pos0", "b": 25} | self.weight("core", 300),
            "body": body | {"h": "square_pos0", "b": 30} | self.weight("body", 100),
        }
        heavier_core = {"core": self.weight("core", 900)}
        heavier_body = {"body": self.weight("body", 200)}
        limits = {
            "target": squares["target"] | {"lower": 49, "upper": 51.5},
            "core": squares["core"] | {"upper": 22},
            "body": squares["body"] | {"upper": 50},
            "core mean": core | {"of": "mean", "upper": 12},
        }
        tails = {
            "body": squares["body"],
            "cold": target | {"of": {"bottom": 0.05}, "lower": 49},
            "hot": target | {"of": {"top": 0.1}, "upper": 53},
            "core": core | {"of": {"top": 0.1}, "h": "identity", "c": 10},
        }
        goals = {
            "target": squares["target"] | {"b": 52},
            "body": squares["body"],
            "D95": target | {"of": {"quantile": 0.05}, "lower": 50},
            "D10": target | {"of": {"quantile": 0.9}, "upper": 55},
            "core D10": core | {"of": {"quantile": 0.9}, "upper": 25},
        }
        return {
            "squares": (squares, [heavier_core, {"core": {"b": 20}}, heavier_body, {"core": {"b": 15}}]),
            "hard limits": (limits, [{"core mean": {"upper": 11}}, heavier_body]),
            "tail means": (tails, [{"core": {"c": 15}}, {"hot": {"upper": 52.5}}]),
            "dose-volume goals": (goals, [{"core D10": {"upper": 10}}]),
        }


def changed(plan: Plan, changes: Plan) -> Plan:
    return {name: term | changes.get(name, {}) for name, term in plan.items()}


def terms(plan: Plan) -> list[Fields]:
    return [term | {"name": name} for name, term in plan.items()]


def _acted_on(term: Fields, doses: Any) -> Any:
    if "of" not in term:
        return doses
    if term["of"] == "mean":
        return doses.mean()
    [(name, share)] = term["of"].items()
    rising = np.sort(doses)
    if name == "quantile":
        spared = int(len(doses) * (share if "lower" in term else 1 - share) + 1e-9)
        return rising[spared] if "lower" in term else rising[-1 - spared]
    counted = np.diff(np.minimum(np.arange(len(doses) + 1), share * len(doses)))
    return np.average(rising if name == "bottom" else rising[::-1], weights=counted)


def objective_and_miss(case: Case, plan: Plan, x: Any) -> tuple[float, float]:
    """The miss is the largest share by which a bound is broken."""
    dose = case.dose @ x.astype(np.float64)
    objective = 0.0
    miss = float(x.min() < 0)
    for term in plan.values():
        t = _acted_on(term, dose[term["indices"]])
        u = t - term.get("b", 0)
        costs = {"zero": 0 * u, "identity": u, "square": u**2 / 2, "square_pos0": np.maximum(u, 0) ** 2 / 2}
        objective += term.get("c", 1) * float(np.sum(costs[term["h"]]))
        miss = max(miss, np.max(t) / term.get("upper", np.inf) - 1)
        miss = max(miss, 1 - np.min(t) / term["lower"] if "lower" in term else 0)
    return objective, float(miss)
