"""Sparse elimination. Start at `factor.py`, and `sweep.py` is one elimination.

The other modules serve only rare input. Each says why, and names a test that fails without it.
"""
