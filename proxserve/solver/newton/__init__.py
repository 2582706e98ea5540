"""Primal-dual interior-point steps, which finish what splitting cannot. They run on the host, in float64."""
