"""Krylov methods, which stand in for a factor that would cost too much."""
