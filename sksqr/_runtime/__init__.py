"""Threads, memory, progress, warnings and the compile cache."""
