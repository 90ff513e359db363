"""Sparse elimination in double-double: an order, the structure of L, its values, and solves."""
