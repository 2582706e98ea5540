"""Mehrotra's predictor-corrector method: `separable.py` for graph form, and `conic.py` for cone form."""
