"""The methods, one to a folder. None imports another: `strategy.py` puts them in order."""
