"""Newton's method for very many piecewise-linear rows. `descent.py` gives the idea."""
