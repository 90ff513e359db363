"""The benchmark matrices, each drawn from a fixed seed."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from sksqr.datasets import make_dense_svd


def scattered(m, n, per_row, seed=0):
    """Return CSR with `per_row` normal entries a row at random columns; repeats add up."""
    rng = np.random.default_rng(seed)
    columns = rng.integers(n, size=m * per_row, dtype=np.int32)
    starts = np.arange(0, m * per_row + 1, per_row, dtype=np.int32)
    X = sparse.csr_array((rng.standard_normal(m * per_row), columns, starts), shape=(m, n))
    X.sum_duplicates()
    return X


def indicators(codes, levels):
    """Return the one-hot matrix of features given as arrays of level numbers."""
    columns = (np.column_stack(codes) + np.cumsum([0, *levels[:-1]])).astype(np.int32)
    starts = np.arange(0, columns.size + 1, len(levels), dtype=np.int32)
    return sparse.csr_array(
        (np.ones(columns.size), columns.ravel(), starts), shape=(len(columns), sum(levels))
    )


def tall():
    return scattered(1_000_000, 200, 8)


def one_hot():
    rng = np.random.default_rng(0)
    levels = [4, 12, 30, 50, 100, 300]
    odds = [1 / np.arange(1, count + 1) for count in levels]
    return indicators([rng.choice(len(p), 200_000, p=p / p.sum()) for p in odds], levels)


def ill():
    mix = sparse.eye_array(200, format="lil")
    for j in range(10):
        mix[j, 199 - j], mix[199 - j, 199 - j] = 1.0, 1e-12
    return (scattered(200_000, 200, 8) @ mix.tocsr()).sorted_indices()


def broad():
    return scattered(100_000, 1000, 10)


def small():
    return scattered(2000, 50, 3)


def dense():
    return np.random.default_rng(0).standard_normal((400_000, 100))


def dense_ill():
    return make_dense_svd(1e-12, n_samples=400_000, n_features=100, random_state=0)


def panel():
    rng = np.random.default_rng(0)
    levels = [50_000, 500]
    return indicators([rng.integers(count, size=1_000_000) for count in levels], levels)


def grid(side=400):
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    same = sparse.eye_array(side)
    return sparse.csr_array(sparse.vstack([sparse.kron(same, step), sparse.kron(step, same)]))


def text(m=20_000, n=100_000, words=100):
    """Return word counts that follow Zipf's law, each row scaled to unit length."""
    rng = np.random.default_rng(0)
    odds = 1 / np.arange(1, n + 1)
    columns = rng.choice(n, m * words, p=odds / odds.sum()).astype(np.int32)
    rows = np.repeat(np.arange(m, dtype=np.int32), words)
    counts = sparse.csr_array((np.ones(m * words), (rows, columns)), shape=(m, n))
    lengths = np.sqrt(counts.multiply(counts).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / lengths) @ counts).sorted_indices()


def tiny():
    return np.random.default_rng(0).standard_normal((100, 5))


def square():
    return np.random.default_rng(0).standard_normal((1000, 1000))


def banded(m=20_000, n=1500):
    """Return three neighbouring entries a row, like a spline basis. Its R is banded too."""
    columns = (np.arange(m)[:, None] * (n - 2) // m + np.arange(3)).ravel()
    values = np.random.default_rng(0).standard_normal(3 * m)
    return sparse.csr_array((values, columns, np.arange(0, 3 * m + 1, 3)), shape=(m, n))


def planted(X, noise):
    """Return y, and its minimum-norm coefficients with an intercept, known by construction.

    The coefficients lie in the row space of the centred X, and SciPy's LSQR makes the noise
    orthogonal to X and to the ones.
    """
    rng = np.random.default_rng(1)
    combination = rng.standard_normal(X.shape[0])
    coef = X.T @ (combination - combination.mean())
    coef /= coef.std()
    r = noise * rng.standard_normal(X.shape[0])
    if noise:
        A = sparse.csr_array(sparse.hstack([np.ones((len(r), 1)), sparse.csr_array(X)]))
        A = A @ sparse.diags_array(1 / np.sqrt((A**2).sum(axis=0)))
        for _ in range(2):
            r -= A @ lsqr(A, r, atol=1e-15, btol=0, conlim=0)[0]
    return X @ coef + r, coef
