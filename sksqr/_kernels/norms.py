"""Norms of dense matrices in plain doubles, without BLAS, whose threads would go on spinning."""

import math
from collections.abc import Callable

import numpy as np

from .._runtime.jit import Floats, In1, Out1, Strided3, kernel
from .lanes import WIDTH, fma, load, spread, store, sum_of


def column_squares(A: Floats, weights: Floats) -> Floats:
    """Return Σᵢ weights[i]·A[i, j]² for each column j."""
    squares = np.zeros(A.shape[1])
    _add_squares(np.ascontiguousarray(weights), _by_rows(A), squares)
    return squares


def two_norm(left: Floats, A: Floats, right: Floats, steps: int) -> float:
    """Estimate ‖diag(left)·A·diag(right)‖₂ from below, by the power method."""
    weights = left * left
    rows, norms = _by_rows(A), np.sqrt(column_squares(A, weights)) * right

    def times(v: Floats) -> Floats:
        out = np.zeros(len(v))
        _add_gram_times(weights, rows, right, v, out)
        return out

    return math.sqrt(largest_eigenvalue(times, norms, steps))


def largest_eigenvalue(times: Callable[[Floats], Floats], hints: Floats, steps: int) -> float:
    """Estimate it from below, for a semidefinite map whose columns' sizes are about `hints`."""
    # Start near the largest column, with a little of every other and no pattern in their signs.
    v = hints / hints.max() * np.cos(np.arange(len(hints)) ** 2)
    v[hints.argmax()] = value = 1.0
    for _ in range(steps):
        v = times(v / value)
        if not (value := math.sqrt(np.einsum("i,i", v, v))):
            break
    return value


def _by_rows(A: Floats) -> Floats:
    """Return A as one part with contiguous rows."""
    return (A if A.strides[1] == A.itemsize else np.ascontiguousarray(A))[None]


@kernel
def _add_squares(weights: In1, A: Strided3, out: Out1) -> None:
    whole = len(out) - len(out) % WIDTH
    for i in range(len(weights)):
        for j in range(0, whole, WIDTH):
            x = load(A, (0, i, j))
            store(out, (j,), fma(spread(weights[i]) * x, x, load(out, (j,))))
        for j in range(whole, len(out)):
            out[j] += weights[i] * A[0, i, j] * A[0, i, j]


@kernel
def _add_gram_times(weights: In1, A: Strided3, right: In1, x: In1, out: Out1) -> None:
    """Turn zeros into B·x, for B = diag(right)·Aᵀ·diag(weights)·A·diag(right)."""
    n, v = len(x), np.empty(len(x))
    whole = n - n % WIDTH
    for j in range(n):
        v[j] = x[j] * right[j]
    for i in range(len(weights)):
        sums = spread(0.0)
        for j in range(0, whole, WIDTH):
            sums = fma(load(A, (0, i, j)), load(v, (j,)), sums)
        f = sum_of(sums)
        for j in range(whole, n):
            f += A[0, i, j] * v[j]
        f *= weights[i]
        for j in range(0, whole, WIDTH):
            store(out, (j,), fma(spread(f), load(A, (0, i, j)), load(out, (j,))))
        for j in range(whole, n):
            out[j] += f * A[0, i, j]
    for j in range(n):
        out[j] *= right[j]
