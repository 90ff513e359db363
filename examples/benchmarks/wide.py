"""Least norm with more columns than rows, beside the iterations that users would pick."""

import warnings

import numpy as np
from scipy.sparse.linalg import lsmr
from sklearn.linear_model import LinearRegression

from sksqr import QRLeastSquares

import measure
import workloads
from eliminating import apart
from exact import relative_error


def splines(scale, fit_intercept):
    """The errors are against a planted solution. `lsmr` has no intercept, and needs none here."""
    X = workloads.wide_spline(3312 * scale, 5000 * scale)
    z = np.random.default_rng(0).standard_normal(X.shape[0])
    y = X @ (right := X.T @ (z - z.mean()))
    model = QRLeastSquares(fit_intercept=fit_intercept)
    calls = (lambda: model.fit(X, y).coef_), (lambda: lsmr(X, y, atol=1e-14, btol=1e-14)[0])
    times, results = measure.race(*calls, rounds=30, budget=3)
    errors = [f"{relative_error(x, right):.0e}" for x in results]
    return times, errors, measure.peak_megabytes(calls[0])


def documents():
    """The errors are the residuals' norms, since no solution is known."""
    X = workloads.tf_idf()
    y = np.random.default_rng(0).standard_normal(X.shape[0])
    with warnings.catch_warnings(action="error"):  # The table would not say that it fell short.
        peak = measure.peak_megabytes(lambda: QRLeastSquares().fit(X, y))
        calls = (lambda: QRLeastSquares().fit(X, y)), (lambda: LinearRegression().fit(X, y))
        times, models = measure.race(*calls, rounds=2)
    return times, [f"{np.linalg.norm(y - model.predict(X)):.8g}" for model in models], peak


def run():
    columns = "workload", "peer", "ours (s)", "peer (s)", "times faster", "our error"
    measure.header("Wide X", *columns, "peer's error", "our MB")
    ratios = {}
    for name, peer, contest in [
        ("wide spline", "lsmr", (splines, 1, False)),
        ("wide spline, with an intercept", "lsmr", (splines, 1, True)),
        ("wide spline, ten times the size", "lsmr", (splines, 10, False)),
        ("TF-IDF", "LinearRegression", (documents,)),
    ]:
        (ours, theirs), errors, peak = apart(*contest)
        measure.row(name, f"`{peer}`", ours, theirs, theirs / ours, *errors, round(peak))
        ratios[f"least squares: {name}, against {peer}"] = theirs / ours
    return ratios
