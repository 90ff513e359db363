"""`QRLeastSquaresCV` with ten alphas, beside `RidgeCV` and beside a single fit."""

import numpy as np
from sklearn.linear_model import RidgeCV

from sksqr import QRLeastSquares, QRLeastSquaresCV

import measure
import reference_data
import workloads

ALPHAS = np.logspace(-3, 3, 10)
LARGEST_PEER = 10_000  # RidgeCV decomposes a dense matrix of order min(m, n).


def with_target(X):
    rng = np.random.default_rng(1)
    signal = X @ rng.standard_normal(X.shape[1])
    return X, signal / signal.std() + rng.standard_normal(X.shape[0])


def of_panel(panel):
    return panel.X, panel.y


def problems():
    makers = {
        "one-hot": lambda: with_target(workloads.one_hot()),
        "dense": lambda: with_target(np.random.default_rng(0).standard_normal((20_000, 200))),
        "word counts": lambda: with_target(workloads.word_counts()),
        "local movers": lambda: of_panel(workloads.local_movers()),
    }
    if reference_data.IS_AVAILABLE:
        nlswork = workloads.Panel(*reference_data.panel("nlswork"))
        return {"nlswork": lambda: of_panel(nlswork)} | makers
    print("\nSkipped nlswork: SKSQR_DATA does not name the reference data.")
    return makers


def compare(X, y):
    """Return a row of the table. `race` runs a call that takes over three seconds only once."""
    calls = [lambda: QRLeastSquaresCV(ALPHAS).fit(X, y), lambda: QRLeastSquares(alpha=1).fit(X, y)]
    if min(X.shape) <= LARGEST_PEER:
        calls.append(lambda: RidgeCV(ALPHAS).fit(X, y))
    (ours, single, *peer), models = measure.race(*calls, rounds=3, budget=1.0)
    beside_peer = ["-"] * 3
    if peer:
        difference = abs(models[2].best_score_ / models[0].best_score_ - 1)
        beside_peer = [peer[0], peer[0] / ours, f"{difference:.0e}"]
    peak = measure.peak_megabytes(calls[0])
    return "{:,}×{:,}".format(*X.shape), ours, ours / single, f"{peak:,.0f}", *beside_peer


def run(makers=None):
    makers = makers or problems()
    measure.header(
        "Leave-one-out over ten alphas",
        *("workload", "shape", "seconds", "in single fits", "peak (MB)"),
        *("RidgeCV (s)", "times as fast", "best_score_ differs by"),
    )
    for name, make in makers.items():
        measure.row(name, *compare(*make()))
