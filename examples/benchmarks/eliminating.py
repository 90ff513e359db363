"""Least squares on matrices whose XᵀX is sparse, beside the solvers that their users would pick."""

import importlib.util
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.utils import gen_even_slices

from sksqr import QRLeastSquares

import measure
import reference_data
import workloads
from exact import relative_error

REAL_PANELS = "wagepan", "nlswork", "Salaries", "InstEval"
PANELS = *REAL_PANELS, "local movers", "random movers", "many movers"
MESHES = "spline", "surface", "grid", "panel"


def generated(name):
    return getattr(workloads, name.replace(" ", "_"))()


def load_panel(name):
    return workloads.Panel(*reference_data.panel(name)) if name in REAL_PANELS else generated(name)


def against_spqr(name):
    import sparseqr

    if name in MESHES:
        X = generated(name)
        y = np.random.default_rng(0).standard_normal(X.shape[0])
    else:
        X, y = reference_data.collection(name)
    coo = sparse.coo_matrix(X)
    model = QRLeastSquares(fit_intercept=False)
    return X, y, model, lambda: sparseqr.solve(coo, y), lambda x: X @ x


def against_within(name):
    """It is timed on taking the effects out of y and the covariates, and not on the last step."""
    import within

    panel = load_panel(name)
    codes = np.asfortranarray(panel.codes, np.uint32)
    columns = np.asfortranarray(np.column_stack([panel.y, panel.covariates]))

    def fitted_values(result):
        y, covariates = result.demeaned[:, 0], result.demeaned[:, 1:]
        return panel.y - y + covariates @ np.linalg.lstsq(covariates, y)[0]

    return (
        panel.X,
        panel.y,
        QRLeastSquares(),
        partial(within.solve_batch, codes, columns),
        fitted_values,
    )


def against_ridge(name):
    X = generated(name)
    y, peer = np.random.default_rng(0).standard_normal(X.shape[0]), Ridge(tol=1e-12)
    return X, y, QRLeastSquares(alpha=1.0), partial(peer.fit, X, y), lambda _: peer.predict(X)


def compete(contest, name):
    """Return the two times, the gap between the fits, our memory, and the time for the errors."""
    X, y, model, peer, fitted_values = contest(name)
    fit = partial(model.fit, X, y)
    has_errors = hasattr(fit(), "coef_stderr_") and not model.alpha  # This also loads the kernels.
    calls = [fit, peer, *[lambda: fit().coef_stderr_] * has_errors]
    is_small = X.nnz < 1e5
    times, results = measure.race(*calls, **({"rounds": 200, "budget": 3} if is_small else {}))
    gap = relative_error(model.predict(X), fitted_values(results[1]))
    return times, gap, measure.peak_megabytes(fit)


def apart(function, *arguments):
    """In a process of its own, no contest inherits another's threads or memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table(peer, module, contest, names, groups=()):
    """Print a row for each workload, and the geometric mean of each group. Return the ratios."""
    columns = "workload", "ours (s)", "peer (s)", "times faster", "gap in the fit", "our MB"
    measure.header(f"Beside {peer}", *columns, "`coef_stderr_`, in fits")
    ratios = {}
    for name in names:
        if not importlib.util.find_spec(module):
            measure.row(name, f"skipped: {module} is not installed")
        elif (
            name in (*REAL_PANELS, *reference_data.PUBLISHED_RANKS)
            and not reference_data.IS_AVAILABLE
        ):
            measure.row(name, "skipped: SKSQR_DATA is not set")
        else:
            (ours, theirs, *both), gap, peak = apart(compete, contest, name)
            ratios[name] = theirs / ours
            errors = f"{max(both[0] / ours - 1, 0):.1f}" if both else ""
            measure.row(name, ours, theirs, ratios[name], f"{gap:.0e}", round(peak), errors)
    for label, group in groups:
        if set(group) <= set(ratios):
            mean = float(np.exp(np.mean(np.log([ratios[name] for name in group]))))
            measure.row(f"geometric mean of {label}", "", "", mean, "", "", "")
    peer = peer.replace("`", "")
    return {f"least squares: {name}, against {peer}": ratio for name, ratio in ratios.items()}


def run():
    ten = list(reference_data.PUBLISHED_RANKS)
    return (
        table(
            "SuiteSparseQR `solve`", "sparseqr", against_spqr, [*MESHES, *ten], [("these ten", ten)]
        )
        | table("`within`", "within", against_within, PANELS, [("these seven", PANELS)])
        | table("`Ridge(tol=1e-12)`", "sklearn", against_ridge, ["word counts", "text"])
    )


def time_and_memory(make):
    X, y = make()
    fit = partial(QRLeastSquares().fit, X, y)
    fit()
    return measure.race(fit)[0][0], measure.peak_megabytes(fit)


def _movers(scale, shortens=False):
    panel = workloads.movers(100_000 * scale, 10_000 * scale, step=0.002 / scale**shortens)
    return panel.X, panel.y


def _spline(n):
    return workloads.spline(n), np.sin(np.arange(200_000))


def _targets(count):
    return workloads.spline(), np.random.default_rng(0).standard_normal((200_000, count))


def _covariates(count):
    codes, _, y = reference_data.panel("InstEval")
    covariates = np.random.default_rng(0).standard_normal((len(y), count))
    return workloads.Panel(codes, covariates * np.geomspace(1e-6, 1e6, count), y).X, y


def stream_and_fit(count):
    """Return the times of local movers in `count` batches, and in one fit."""
    panel = workloads.local_movers()
    X, y = panel.X, panel.y
    pieces = [(X[rows], y[rows]) for rows in gen_even_slices(len(y), count)]

    def stream():
        model = QRLeastSquares()
        for batch in pieces:
            model.partial_fit(*batch)
        return model.coef_

    return measure.race(stream, partial(QRLeastSquares().fit, X, y))[0]


def batches():
    columns = "batches", "`partial_fit` and the solve (s)", "`fit` (s)", "in fits"
    measure.header("Local movers in batches", *columns)
    for count in (10, 1000):
        streamed, whole = apart(stream_and_fit, count)
        measure.row(count, streamed, whole, streamed / whole)


def scaling():
    columns = "change", "before (s)", "after (s)", "ratio", "before (MB)", "after (MB)"
    measure.header("Scaling of least squares", *columns)
    changes = [
        ("local movers, ten times the workers and firms", _movers, 1, 10),
        ("the same, with steps a tenth as long", partial(_movers, shortens=True), 1, 10),
        ("spline, from 1900 columns to 2100", _spline, 1900, 2100),
        ("spline, from 20 targets to 200", _targets, 20, 200),
        *[("InstEval, with 70 covariates", _covariates, 0, 70)] * reference_data.IS_AVAILABLE,
    ]
    for name, make, *sizes in changes:
        (before, low), (after, high) = (apart(time_and_memory, partial(make, n)) for n in sizes)
        measure.row(name, before, after, after / before, round(low), round(high))
