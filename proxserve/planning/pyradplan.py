"""Proxserve as pyRadPlan's optimizer. Change one line:

    from proxserve.planning.pyradplan import fluence_optimization

Or import this module, and set `pln.prop_opt = {"problem": "proxserve"}`. That takes `url`, `api_key` and `settings`
too. With no URL there or in PROXSERVE_URL, the plan is solved in this process.
"""

import os
import warnings
from functools import partial
from typing import Any

import numpy as np
import pyRadPlan
from pyRadPlan.optimization.problems import PlanningProblem, register_problem

from proxserve.client import Client
from proxserve.errors import InvalidInput, JobFailed
from proxserve.formats.dose_rows import patient_rows, sparse_dose, without_empty_rows
from proxserve.planning.case import Case
from proxserve.planning.lines import about
from proxserve.planning.matrad_objectives import ONE_SIDED_EUD, Lacking, words_of
from proxserve.planning.results import PlanResult
from proxserve.solver.arrays import Floats


class ProxserveProblem(PlanningProblem):
    """`result_info` holds the `PlanResult` as "plan", from which to re-solve warm."""

    name = "Proxserve"
    short_name = "proxserve"
    solver_properties = ()

    def __init__(self, pln: Any = None) -> None:
        self.problem = self.short_name
        self.url = os.environ.get("PROXSERVE_URL")
        self.api_key = None
        self.settings: dict[str, Any] = {}
        super().__init__(pln)

    def _case(self) -> Case:
        """pyRadPlan has settled the overlaps and resampled. Its objective is a sum over the scenarios."""
        if lacked := {quantity.identifier for quantity in self._quantities} - {"physical_dose"}:
            raise InvalidInput(f"Proxserve plans only physical dose, and not {min(lacked)}")
        if not self._objective_list:
            raise InvalidInput("no structure has an objective")
        scenarios = self._quantities[0].scenarios
        matrices = [sparse_dose(self._dij.physical_dose.flat[k].copy(), "dij.physical_dose") for k in scenarios]
        names = [voi.name for voi in self._cst.vois if any(hasattr(one, "priority") for one in voi.objectives)]
        if len(set(names)) != len(self._objective_list):
            names = [f"structure {k + 1}" for k in range(len(self._objective_list))]
        voxels = [np.flatnonzero(mask) for mask, _ in self._objective_list]
        kept = patient_rows(matrices, voxels)
        lines = ["scenarios: expected"] * (len(matrices) > 1)
        for name, (_, objectives) in zip(names, self._objective_list, strict=True):
            lines += [about(name, _words(objective, name, len(matrices))) for objective in objectives]
        dose, *others = (without_empty_rows(matrix, kept) for matrix in matrices)
        structures = {
            name: {"voxels": np.searchsorted(kept, rows), "priority": 1}
            for name, rows in zip(names, voxels, strict=True)
        }
        return Case(dose, structures, name="pyRadPlan", scenarios=others, neighbours=(), plan=lines)

    def _solve(self) -> tuple[Floats, dict[str, Any]]:
        case = self._case()
        solve: Any = partial(Client(self.url, self.api_key).plan, case) if self.url else case.solve
        plan: PlanResult = solve(**self.settings)
        if plan.status in ("max_iter", "time_limit"):
            warnings.warn(f"Proxserve ended {plan.status}: {plan.message}", stacklevel=2)
        elif plan.status not in ("solved", "feasible"):
            raise JobFailed(f"the plan ended {plan.status}: {plan.message}")
        facts = {"status": plan.status, "objective": plan.objective, "num_iter": plan.result.iterations, "plan": plan}
        return plan.weights, facts


def _words(objective: Any, structure: str, scenarios: int) -> str:
    name = objective.name.replace(" ", "")
    try:
        [words] = words_of(name, objective.parameters, scenarios * objective.priority)
    except Lacking as lacked:
        raise InvalidInput(f"Proxserve lacks the objective {lacked} of {structure!r}") from None
    if name == "EUD" and objective.parameters[0] and " = " not in words:
        warnings.warn(ONE_SIDED_EUD, stacklevel=2)
    return words


register_problem(ProxserveProblem)


def fluence_optimization(ct: Any, cst: Any, stf: Any, dij: Any, pln: Any, **options: Any) -> Floats:
    """pyRadPlan's function of this name, with Proxserve as the optimizer."""
    pln = pyRadPlan.validate_pln(pln)
    given = pln.prop_opt if isinstance(pln.prop_opt, dict) else {}
    chosen = {key: given[key] for key in ("url", "api_key", "settings", "apply_overlap") if key in given}
    ours = pln.model_copy(update={"prop_opt": chosen | {"problem": ProxserveProblem.short_name}})
    return pyRadPlan.fluence_optimization(ct, cst, stf, dij, ours, **options)
