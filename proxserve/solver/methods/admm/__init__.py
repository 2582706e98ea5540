"""Graph projection splitting, the ADMM of the POGS and PDOS papers. `iterates.py` states the step."""
