"""Which columns to drop, among thousands of dependent ones, beside the cost of the factor."""

import numpy as np

from sksqr import QRLeastSquares, SelectIndependent
from sksqr.linalg import qr_factor

import measure
import workloads


def rare_levels(m=33_000, levels=20_000):
    """Three one-hot features, with level i's odds as 1/√i and the unused levels removed."""
    rng, odds = np.random.default_rng(0), np.arange(1, levels + 1) ** -0.5
    drawn = rng.choice(levels, (3, m), p=odds / odds.sum())
    codes = [np.unique(feature, return_inverse=True)[1] for feature in drawn]
    return workloads.indicators(codes, [feature.max() + 1 for feature in codes])


def compare(X):
    """Return a row of the table. Each time includes the fit."""
    y = np.random.default_rng(0).standard_normal(X.shape[0])
    (factoring, *others), (factor, *supports) = measure.race(
        lambda: qr_factor(X),
        lambda: QRLeastSquares(fit_intercept=False).fit(X, y).support_,
        lambda: QRLeastSquares(fit_intercept=False, solution="basic").fit(X, y).support_,
        lambda: SelectIndependent(with_mean=False).fit(X).support_,
        rounds=2,
        budget=3.0,
    )
    assert all(np.array_equal(support, supports[0]) for support in supports)
    assert supports[0].sum() == factor.rank
    shape, dependent = "{:,}×{:,}".format(*X.shape), f"{X.shape[1] - factor.rank:,}"
    return shape, dependent, factoring, *(seconds / factoring for seconds in others)


def run():
    measure.header(
        "Dependent columns",
        *("matrix", "shape", "dependent columns", "seconds for qr_factor"),
        *("fit and support_ / qr_factor", 'solution="basic" / qr_factor'),
        "SelectIndependent / qr_factor",
    )
    for name, make in {"rare levels": rare_levels, "word counts": workloads.word_counts}.items():
        measure.row(name, *compare(make()))
