"""What a user states and gets back, and the `Model` that the methods solve."""

from proxserve.solver.functions.cones import Cones
from proxserve.solver.problem.forms import ConeProblem, GraphProblem, Problem

__all__ = ["ConeProblem", "Cones", "GraphProblem", "Problem"]
