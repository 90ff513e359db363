"""Produce the figures of docs/accuracy.md: digits on NIST's regressions, and orthogonality."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
from scipy import sparse
from sklearn.linear_model import LinearRegression

from sksqr import QRLeastSquares, ShiftedCholeskyQR, linalg
from sksqr.datasets import make_arrowhead, make_dense_svd

import exact
import reference_data

try:
    import sparseqr
except ImportError:
    sparseqr = None


def by_estimator(estimator, layout, X, y, has_intercept):
    model = estimator(fit_intercept=has_intercept).fit(layout(X), y)
    return np.r_[[model.intercept_] * has_intercept, model.coef_]


def by_function(solve, X, y, has_intercept):
    return solve(np.column_stack([np.ones(len(y))] * has_intercept + [X]), y)


def print_nist():
    solvers = {
        "sksqr, dense": partial(by_estimator, QRLeastSquares, np.asarray),
        "sksqr, sparse": partial(by_estimator, QRLeastSquares, sparse.csr_array),
        "lstsq": partial(by_function, lambda A, y: scipy.linalg.lstsq(A, y)[0]),
        "SuiteSparseQR": partial(by_function, lambda A, y: sparseqr.solve(sparse.coo_matrix(A), y)),
        "LinearRegression, dense": partial(by_estimator, LinearRegression, np.asarray),
        "LinearRegression, sparse": partial(by_estimator, LinearRegression, sparse.csr_array),
    }
    if sparseqr is None:
        print("Skipped SuiteSparseQR: sparseqr is not installed.")
        del solvers["SuiteSparseQR"]
    print("| file |", " | ".join(solvers), "| sksqr, certified | its standard errors |")
    print("|---" * (len(solvers) + 3) + "|")
    for name in reference_data.NIST:
        X, y, has_intercept, certified, certified_stderr = reference_data.nist(name)
        coef, intercept = exact.least_squares(X, y, fit_intercept=has_intercept)
        right = np.r_[[intercept] * has_intercept, coef]
        found = [solve(X, y, has_intercept) for solve in solvers.values()]
        cells = [f"{exact.digits(x, right):.1f}" for x in found]
        cells.append(f"{exact.digits(found[0], certified):.1f}")
        model = QRLeastSquares(fit_intercept=has_intercept).fit(X, y)
        stderr = np.r_[[model.intercept_stderr_] * has_intercept, model.coef_stderr_]
        is_zero = not certified_stderr.any()
        cells.append(
            f"{stderr.max():g}, as certified"
            if is_zero
            else f"{exact.digits(stderr, certified_stderr):.1f}"
        )
        print(f"| {name} |", " | ".join(cells), "|")


def describe(Q, R, X):
    return f"{R.shape[0]}, {exact.orthogonality(Q):.0e}, {exact.relative_error(Q @ R, X):.0e}"


def print_collection():
    print("\n| matrix | shape | published rank | `qr` | `qr_factor` | `lstsq` against the SVD |")
    print("|---" * 6 + "|")
    for name, rank in reference_data.PUBLISHED_RANKS.items():
        X, y = reference_data.collection(name)
        factor = linalg.qr_factor(X)
        U, s, Vt = scipy.linalg.svd(X.toarray(), full_matrices=False)
        by_svd = Vt[:rank].T @ (y @ U[:, :rank] / s[:rank])
        print(
            f"| {name} | {X.shape[0]}×{X.shape[1]} | {rank} | {describe(*linalg.qr(X), X)} "
            f"| {describe(factor.Q @ np.eye(factor.rank), factor.R, X[:, factor.order])} "
            f"| {exact.relative_error(linalg.lstsq(X, y).x, by_svd):.0e} "
            f"(κ = {s[0] / s[rank - 1]:.0e}) |"
        )


def orthogonality_or_nan(method, X):
    try:
        return exact.orthogonality(method(X)[0])
    except linalg.CholeskyBreakdownError:
        return np.nan


def plot_orthogonality():
    methods = {
        "CholeskyQR": (linalg.cholesky_qr, "v-"),
        "CholeskyQR2": (linalg.cholesky_qr2, "^-"),
        "SCholeskyQR3, original shift": (
            partial(linalg.shifted_cholesky_qr3, shift="column"),
            "x-",
        ),
        "SCholeskyQR3, min shift": (linalg.shifted_cholesky_qr3, "+-"),
        "Householder (LAPACK)": (partial(scipy.linalg.qr, mode="economic"), "s--"),
        "ShiftedCholeskyQR": (lambda X: [ShiftedCholeskyQR().fit(X).transform(X)], "ko-"),
    }
    families = {
        "Example I (sparse arrowhead)": [make_arrowhead(10.0**-i).toarray() for i in range(13)],
        "U (dense)": [make_dense_svd(0.281 * 10.0**-i, random_state=0) for i in range(15)],
    }
    figure, panels = plt.subplots(1, 2, figsize=(10, 4.6), sharey=True, layout="constrained")
    for axes, (title, matrices) in zip(panels, families.items(), strict=True):
        conditions = [np.linalg.cond(X) for X in matrices]
        for label, (method, style) in methods.items():
            values = [orthogonality_or_nan(method, X) for X in matrices]
            axes.loglog(conditions, values, style, label=label, markersize=4, linewidth=1)
        axes.set(title=title, xlabel="condition number κ", ylim=(3e-16, 1e-10))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(r"$\|Q^TQ-I\|_F$")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig("orthogonality.png")
    print("\nWrote orthogonality.png")


if reference_data.IS_AVAILABLE:
    print_nist()
    print_collection()
else:
    print("Skipped the tables: SKSQR_DATA does not name the reference data.")
plot_orthogonality()
