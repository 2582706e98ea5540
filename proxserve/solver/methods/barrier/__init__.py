"""A primal-dual barrier method on a working set of rows. It is the one that takes statistics."""
