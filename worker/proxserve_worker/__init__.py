"""The worker: takes jobs, keeps prepared matrices, and solves."""
