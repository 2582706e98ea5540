"""When a run ends: optimality, certificates that there is no solution, and limits on the work."""
