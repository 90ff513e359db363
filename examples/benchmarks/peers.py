"""sksqr beside its peers. Each contest returns two calls, and a measure of error for each.

To time some rows, with examples/ on PYTHONPATH: python peers.py "fit: tall" "squares: tiny"
"""

import importlib.util
import multiprocessing
import sys
import timeit
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
from scipy import sparse
from sklearn.linear_model import LinearRegression, Ridge

from sksqr import QRLeastSquares, ShiftedCholeskyQR

import measure
import workloads
from exact import dense, orthogonality, relative_error

HAS_SPQR = importlib.util.find_spec("sparseqr") is not None


class Entry(NamedTuple):
    call: object
    error: object  # A function of the call's result.


def factor_only(X):
    """The error is that of RᵀR against XᵀX."""
    import sparseqr

    G, coo, b = dense(X.T @ X), sparse.coo_matrix(X), np.ones((X.shape[0], 1))

    def peer_error(result):
        R, order = dense(result[1]), result[2]
        return relative_error(R.T @ R, G[np.ix_(order, order)])

    return (
        Entry(lambda: ShiftedCholeskyQR().fit(X).R_, lambda R: relative_error(R.T @ R, G)),
        Entry(lambda: sparseqr.rz(coo, b), peer_error),
    )


def with_q(X):
    """The error is ‖QᵀQ − I‖_F."""
    copy = np.asfortranarray(dense(X))
    return (
        Entry(lambda: ShiftedCholeskyQR().fit_transform(X), orthogonality),
        Entry(lambda: scipy.linalg.qr(copy, mode="economic")[0], orthogonality),
    )


def regression(peer, noise=1.0):
    """The error is that of the coefficients, against a planted solution."""

    def contest(X):
        y, right = workloads.planted(X, noise)

        def error(coef):
            # A peer may choose another solution when columns are dependent, so compare its fit.
            return relative_error((fit := X @ coef) - fit.mean(), (fit := X @ right) - fit.mean())

        ours = Entry(lambda: QRLeastSquares().fit(X, y).coef_, lambda x: relative_error(x, right))
        return ours, Entry(peer(X, y), error)

    return contest


def linear_regression(X, y):
    return lambda: LinearRegression().fit(X, y).coef_


def lstsq(X, y):
    return lambda: scipy.linalg.lstsq(X, y)[0]


def normal_equations(X, y):
    """The cheapest thing that a user could do. The planted intercept is zero, so none is fitted."""
    return lambda: scipy.linalg.cho_solve(scipy.linalg.cho_factor(dense(X.T @ X)), X.T @ y)


def many_targets(count):
    """The error is that of the coefficients. The noise is orthogonal to X and to the ones."""

    def contest(X):
        rng, Q = np.random.default_rng(1), np.linalg.qr(np.c_[np.ones(len(X)), X])[0]
        right, noise = (rng.standard_normal((count, size)) for size in X.shape[::-1])
        y = np.ascontiguousarray((right @ X.T + noise - noise @ Q @ Q.T).T)
        return [
            Entry(lambda model=model: model().fit(X, y).coef_, lambda x: relative_error(x, right))
            for model in (QRLeastSquares, LinearRegression)
        ]

    return contest


def prediction(X):
    y = np.sin(np.arange(X.shape[0]))
    models = QRLeastSquares().fit(X, y), Ridge().fit(X, y)
    return [Entry(partial(model.predict, X), lambda _: "") for model in models]


def one_row(X):
    model, peer = ShiftedCholeskyQR().fit(X), Ridge().fit(X, np.sin(np.arange(X.shape[0])))
    return [Entry(partial(call, X[:1]), lambda _: "") for call in (model.transform, peer.predict)]


def normal(m, n):
    return lambda: np.random.default_rng(0).standard_normal((m, n))


def ridge(X):
    """The error is that of the coefficients, against Ridge at tol=1e-14."""
    y = np.random.default_rng(0).standard_normal(X.shape[0])
    right = Ridge(solver="lsqr", tol=1e-14, max_iter=10**5).fit(X, y).coef_
    return [
        Entry(lambda model=model: model.fit(X, y).coef_, lambda x: relative_error(x, right))
        for model in (QRLeastSquares(alpha=1.0), Ridge())
    ]


RZ, HOUSEHOLDER = "SuiteSparseQR `rz`", "`scipy.linalg.qr`"
LINEAR, FIT, NORMAL = "`LinearRegression`", "least squares", "normal equations"
# The call, its workload's name and maker, the peer, and the contest.
CONTESTS = [
    ("`fit`", "tall", workloads.tall, RZ, factor_only),
    ("`fit`", "one-hot", workloads.one_hot, RZ, factor_only),
    ("`fit`", "ill", workloads.ill, RZ, factor_only),
    ("`fit`", "broad", workloads.broad, RZ, factor_only),
    ("`fit`", "banded", workloads.banded, RZ, factor_only),
    ("`fit_transform`", "tall", workloads.tall, HOUSEHOLDER, with_q),
    ("`fit_transform`", "dense", workloads.dense, HOUSEHOLDER, with_q),
    ("`fit_transform`", "dense, κ = 1e12", workloads.dense_ill, HOUSEHOLDER, with_q),
    ("`fit_transform`", "small", workloads.small, HOUSEHOLDER, with_q),
    ("`fit_transform`", "tiny", workloads.tiny, HOUSEHOLDER, with_q),
    ("`fit_transform`", "square", workloads.square, HOUSEHOLDER, with_q),
    (FIT, "tall", workloads.tall, LINEAR, regression(linear_regression)),
    (FIT, "tall, exact y", workloads.tall, LINEAR, regression(linear_regression, 0.0)),
    (FIT, "one-hot", workloads.one_hot, LINEAR, regression(linear_regression)),
    (FIT, "broad", workloads.broad, LINEAR, regression(linear_regression)),
    (FIT, "dense", workloads.dense, "`scipy.linalg.lstsq`", regression(lstsq)),
    (FIT, "tall", workloads.tall, NORMAL, regression(normal_equations)),
    (FIT, "broad", workloads.broad, NORMAL, regression(normal_equations)),
    (FIT, "dense", workloads.dense, NORMAL, regression(normal_equations)),
    (FIT, "dense 20,000×1000", normal(20_000, 1000), LINEAR, regression(linear_regression)),
    (FIT, "tiny", workloads.tiny, LINEAR, regression(linear_regression)),
    (FIT, "5000×3, 2000 targets", normal(5000, 3), LINEAR, many_targets(2000)),
    (FIT, "200×3, 20,000 targets", normal(200, 3), LINEAR, many_targets(20_000)),
    ("`predict`", "broad", workloads.broad, "`Ridge.predict`", prediction),
    ("`transform`", "broad, one row", workloads.broad, "`Ridge.predict`", one_row),
    (FIT, "text, `alpha=1`", workloads.text, "`Ridge`", ridge),
]


def compete(index):
    """Return the two times and the two errors of one contest."""
    *_, make, _, contest = CONTESTS[index]
    entries = contest(make())
    entries[0].call()  # Load the kernels.
    rounds = 200 if timeit.timeit(entries[0].call, number=1) < 0.01 else 7
    times, results = measure.race(*(entry.call for entry in entries), rounds=rounds)
    return times, [entry.error(result) for entry, result in zip(entries, results, strict=True)]


def run(only=None):
    """Return the ratio of every contest, or `only` of those whose row holds one of some phrases."""
    columns = "call", "workload", "peer", "ours (s)", "peer (s)", "times faster"
    measure.header("The paper's route", *columns, "our error", "peer's error")
    ratios = {}
    for index, (call, name, _, peer, _) in enumerate(CONTESTS):
        label = f"{call}: {name}, against {peer}".replace("`", "")
        if only and not any(phrase in label for phrase in only):
            continue
        if peer == RZ and not HAS_SPQR:
            measure.row(call, name, peer, "skipped: sparseqr is not installed")
        else:
            # In a process of its own, no contest inherits another's threads or memory.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                times, errors = pool.submit(compete, index).result()
            ratios[label] = times[1] / times[0]
            texts = (error if isinstance(error, str) else f"{error:.0e}" for error in errors)
            measure.row(call, name, peer, *times, times[1] / times[0], *texts)
    return ratios


def plot(ratios, path):
    figure, axes = plt.subplots(figsize=(10, 0.3 * len(ratios) + 1), layout="constrained")
    values = np.array(list(ratios.values()))
    colours = np.where(values >= 1, "tab:blue", "tab:orange")
    bars = axes.barh(list(ratios), values - 1, left=1, color=colours)
    axes.bar_label(bars, [f"{value:.3g}" for value in values], padding=3)
    axes.set(xscale="log", xlim=(values.min() / 3, values.max() * 3))
    axes.set_xlabel("times faster than the peer (below 1, the peer wins)")
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    figure.savefig(path)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    run(only=sys.argv[1:])
