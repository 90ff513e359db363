"""Least squares on any factor."""
