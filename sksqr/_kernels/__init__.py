"""Double-double arithmetic and the Numba kernels."""
