"""Sparse matrices whose factor fills in, beside scikit-learn's iterations at equal accuracy."""

from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression, Ridge

from sksqr import QRLeastSquares

import measure
import workloads
from eliminating import apart
from exact import relative_error

CONTESTS = {
    **{
        f"scattered, {count} a row": (partial(workloads.scattered, 20_000, 10_000, count), 0.0)
        for count in (5, 15, 30, 60, 70)
    },
    "scattered, 30 a row, `alpha=1`": (partial(workloads.scattered, 20_000, 10_000, 30), 1.0),
    "short texts, `alpha=1`": (workloads.short_texts, 1.0),
    "thin levels": (workloads.thin_levels, 0.0),
    "crossed": (workloads.crossed, 0.0),
    "crossed, rounded to 10 decimals": (partial(workloads.crossed, 10), 0.0),
}


def compete(name):
    """Return the two times, the gap between the coefficients, and X's memory and ours."""
    make, alpha = CONTESTS[name]
    X, rng = make(), np.random.default_rng(1)
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(X.shape[0])
    models = (
        QRLeastSquares(alpha=alpha),
        Ridge(alpha, tol=1e-12) if alpha else LinearRegression(tol=1e-12),
    )
    calls = [partial(model.fit, X, y) for model in models]
    times, (ours, theirs) = measure.race(*calls, rounds=7)
    size = (X.data.nbytes + X.indices.nbytes) / 1e6
    return times, relative_error(ours.coef_, theirs.coef_), size, measure.peak_megabytes(calls[0])


def run():
    columns = "workload", "ours (s)", "peer (s)", "times faster", "gap in `coef_`", "X (MB)"
    measure.header("Matrices that fill in", *columns, "our MB")
    ratios = {}
    for name in CONTESTS:
        (ours, theirs), gap, size, peak = apart(compete, name)
        measure.row(name, ours, theirs, theirs / ours, f"{gap:.0e}", round(size), round(peak))
        ratios[f"least squares: {name.replace('`', '')}, against scikit-learn"] = theirs / ours
    return ratios
