"""Double-double arithmetic, the Numba kernels and their threads."""
