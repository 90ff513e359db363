"""Yardsticks for the tests and benchmarks: exact least squares, and measures of error."""

from fractions import Fraction

import numpy as np
from scipy import sparse


def dense(X):
    return X.toarray() if sparse.issparse(X) else np.asarray(X)


def fractions(values):
    """Return an object array that holds the stored doubles exactly."""
    if dense(values).dtype == object:
        return values
    return np.vectorize(Fraction, otypes=[object])(dense(values).astype(float))


def solve(A, B):
    """Solve a symmetric positive semidefinite system, with zeros for the dependent columns.

    Returns the solution and a basis of A's null space.
    """
    n, M = len(A), np.column_stack([A, B])
    for j in range(n):
        if M[j, j]:
            M[j] = M[j] / M[j, j]
            others = np.arange(n) != j
            M[others] -= np.outer(M[others, j], M[j])
    null = (fractions(np.eye(n)) - M[:, :n])[:, M.diagonal() == 0]
    return M[:, n:].reshape(B.shape), null


def least_squares(X, y, *, fit_intercept=True, sample_weight=None, alpha=0.0):
    """Return the minimum-norm coefficients and the intercept, each rounded once."""
    X, y = fractions(X), fractions(y)
    w = fractions(np.ones(len(y)) if sample_weight is None else sample_weight)
    x_mean, y_mean = (w @ X / w.sum(), w @ y / w.sum()) if fit_intercept else (0 * X[0], 0)
    X, y = X - x_mean, y - y_mean
    x, null = solve((X.T * w) @ X + fractions(alpha * np.eye(X.shape[1])), (X.T * w) @ y)
    if null.size:
        x = x - null @ solve(null.T @ null, null.T @ x)[0]
    return x.astype(float), float(y_mean - x_mean @ x)


def digits(found, right):
    """Return the least number of correct digits among the entries, from 0 to 16."""
    errors = np.abs(found - right) / np.abs(right)
    return float(np.clip(-np.log10(max(errors.max(), 1e-16)), 0, 16))


def orthogonality(Q, weights=None):
    """Return ‖QᵀQ − I‖_F. The leading bits multiply exactly, so the measure adds no error."""
    Q = Q if weights is None else Q * np.sqrt(weights)[:, None]
    leading = np.round(Q * 2.0**26) / 2.0**26
    rest = Q - leading
    return np.linalg.norm(
        (leading.T @ leading - np.eye(Q.shape[1])) + leading.T @ rest + rest.T @ Q
    )


def relative_error(found, right):
    return np.linalg.norm(dense(found) - dense(right)) / np.linalg.norm(dense(right))
