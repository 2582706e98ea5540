"""The Python client."""

from proxserve.client import builders
from proxserve.client.planning import Structure
from proxserve.client.problem import Problem
from proxserve.client.result import Result
from proxserve.client.session import Client

__all__ = ["Client", "Problem", "Result", "Structure", "builders"]
