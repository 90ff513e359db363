"""Thousands of columns on the dense route, beside LAPACK's factors of the same size."""

import numpy as np
from scipy import linalg, sparse

from sksqr import SelectIndependent, ShiftedCholeskyQR

import measure
import workloads


def many_levels(levels, m=33_000):
    """One-hot features with these numbers of levels, and then three numbers."""
    rng = np.random.default_rng(0)
    dummies = workloads.indicators([rng.integers(count, size=m) for count in levels], levels)
    numbers = rng.random((m, 3)) * [1, 50, 1000]
    return sparse.hstack([dummies, sparse.csr_array(numbers)], format="csr")


def factoring(X, **options):
    """Return a row of the first table."""
    n = X.shape[1]
    G, model = n * np.eye(n) + 1, ShiftedCholeskyQR(**options)
    calls = (lambda: model.fit(X)), (lambda: linalg.cholesky(G, check_finite=False))
    (ours, theirs), _ = measure.race(*calls, rounds=3)
    peak = measure.peak_megabytes(lambda: ShiftedCholeskyQR(**options).fit(X))
    return "{:,}×{:,}".format(*X.shape), ours, theirs, ours / theirs, round(peak)


def wide_matrices(m=200, n=5000):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n))
    low_rank = X[:, : m // 4] @ rng.standard_normal((m // 4, n))
    return {
        "Gaussian": X,
        "Gaussian, four times as wide": rng.standard_normal((m, 4 * n)),
        "low rank": low_rank,
        "low rank, float32": low_rank.astype(np.float32),
        "repeated columns": X[:, :m].repeat(n // m, axis=1),
    }


def selecting(X):
    """Return a row of the second table."""
    calls = (lambda: SelectIndependent().fit(X)), (lambda: linalg.qr(X, mode="r", pivoting=True))
    (ours, theirs), (model, _) = measure.race(*calls)
    return "{:,}×{:,}".format(*X.shape), model.rank_, ours, theirs, ours / theirs


def run():
    columns = "features", "shape", "fit (s)", "LAPACK's Cholesky (s)", "ratio", "our MB"
    measure.header("`ShiftedCholeskyQR` on many levels", *columns)
    X = many_levels((12, 3400, 150, 50, 28, 7))
    measure.row("a small one first", *factoring(X))
    measure.row("the same, `with_mean`", *factoring(X, with_mean=True))
    measure.row("the large one first", *factoring(many_levels((3400, 150, 50, 28, 12, 7))))

    columns = "matrix", "shape", "rank", "fit (s)", "pivoted QR (s)", "ratio"
    measure.header("`SelectIndependent` on wide dense X", *columns)
    for name, X in wide_matrices().items():
        measure.row(name, *selecting(X))
