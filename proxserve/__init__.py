"""Proxserve: a service that solves convex problems, its Python client, and the solver itself."""

__version__ = "0.1.0"
