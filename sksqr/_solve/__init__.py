"""Least squares from moments. `fit.py` reads from top to bottom as one fit does."""
