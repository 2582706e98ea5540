"""Newton's method for very many piecewise-linear rows, with their kinks rounded. `descent.py` gives the idea."""
