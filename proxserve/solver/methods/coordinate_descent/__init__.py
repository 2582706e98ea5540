"""Coordinate descent on a working set of columns, for smooth fits with penalties. It needs no factorization."""
