"""Checks on parameters and input. None changes or needlessly copies the caller's data."""
