"""Recompute the six accuracy tables and three timing tables of Guan and Fan's paper.

"paper" is the published figure, "ours" is `shifted_cholesky_qr3`, and "estimator" is
`ShiftedCholeskyQR` with the same shift rule. A dash is a breakdown.
"""

import timeit
from functools import partial

import numpy as np
from scipy import sparse

from sksqr import ShiftedCholeskyQR
from sksqr.datasets import make_arrowhead, make_dense_svd, make_sparse_columns
from sksqr.linalg import CholeskyBreakdownError, shifted_cholesky_qr3

from exact import dense, orthogonality

RULES = {"alternative": "min", "original": "column"}
CONDITIONS = {
    "I": [4.28e6, 4.11e8, 3.94e10, 3.75e12, 3.56e14],
    "II": [3.21e6, 3.07e8, 2.92e10, 2.77e12, 2.62e14],
}
# (example, matrix, shift): the published orthogonality and residual.
ACCURACY = {
    ("I", "X", "alternative"): (
        [2.29e-15, 3.33e-15, 1.53e-14, 1.92e-14, 3.14e-14],
        [8.32e-14, 8.24e-14, 8.28e-14, 8.15e-14, 8.21e-14],
    ),
    ("I", "X", "original"): (
        [2.68e-15, 1.33e-14, 2.15e-14, 3.33e-14, None],
        [1.62e-13, 1.62e-13, 1.62e-13, 1.62e-13, None],
    ),
    ("I", "U", "original"): (
        [1.71e-15, 2.06e-15, 2.03e-15, 2.12e-15, None],
        [7.08e-16, 6.46e-16, 6.01e-16, 5.70e-16, None],
    ),
    ("II", "X", "alternative"): (
        [1.89e-15, 2.16e-15, 1.91e-15, 1.86e-15, 1.77e-15],
        [4.18e-15, 3.28e-15, 3.51e-15, 6.14e-15, 4.55e-15],
    ),
    ("II", "X", "original"): (
        [2.21e-15, 2.31e-15, 1.83e-15, 2.15e-15, None],
        [7.93e-15, 7.29e-15, 7.24e-15, 8.13e-15, None],
    ),
    ("II", "U", "original"): (
        [1.76e-15, 2.15e-15, 2.10e-15, 2.09e-15, None],
        [7.09e-16, 6.71e-16, 5.89e-16, 5.85e-16, None],
    ),
}
# What varies: its values, and the published seconds for the alternative and the original shift.
TIMING = {
    "density": (
        [0.02, 0.05, 0.10, 0.15, 0.20],
        [0.002, 0.014, 0.031, 0.034, 0.035],
        [0.002, 0.014, 0.032, 0.035, 0.036],
    ),
    "m": (
        [200, 500, 1000, 2000, 5000],
        [0.001, 0.002, 0.006, 0.014, 0.028],
        [0.001, 0.002, 0.006, 0.014, 0.028],
    ),
    "n": (
        [20, 50, 100, 200, 500],
        [0.001, 0.014, 0.050, 0.229, 1.642],
        [0.001, 0.014, 0.050, 0.222, 1.604],
    ),
}


def estimator(X, shift):
    model = ShiftedCholeskyQR(shift=shift)
    return model.fit_transform(X), model.R_


def accuracy_matrix(example, name, i):
    if name == "U":
        return make_dense_svd(1 / CONDITIONS[example][i], random_state=0)
    if example == "I":
        return make_arrowhead(10.0 ** (-4 - 2 * i))
    return make_sparse_columns(10.0 ** (-6 - 2 * i))


def timing_matrix(m=2000, n=50, density=0.05):
    """Stand in for MATLAB's sprand with κ = 1e6, by grading the columns of a random matrix."""
    X = sparse.random(m, n, density=density, random_state=0) + sparse.eye(m, n)
    return (X @ sparse.diags(np.geomspace(1, 1e-6, n))).tocsr()


def errors(method, X, shift):
    try:
        Q, R = method(X, shift)
    except CholeskyBreakdownError:
        return None, None
    return orthogonality(Q), np.linalg.norm(Q @ R - dense(X))


def seconds(method, X, shift):
    return min(timeit.repeat(partial(method, X, shift), number=1, repeat=3))


def show(label, values, style=".2e"):
    print(f"{label:<26}", *(f"{'-' if v is None else format(v, style):>9}" for v in values))


for (example, name, shift), published in ACCURACY.items():
    matrices = [accuracy_matrix(example, name, i) for i in range(5)]
    rows = {"paper": published}
    for label, method in (("ours", shifted_cholesky_qr3), ("estimator", estimator)):
        rows[label] = list(zip(*(errors(method, X, RULES[shift]) for X in matrices), strict=True))
    print(f"\nExample {example}: {name} with the {shift} shift")
    show("condition, paper", CONDITIONS[example])
    show("condition, ours", [np.linalg.cond(dense(X)) for X in matrices])
    for i, measure in enumerate(("orthogonality", "residual")):
        for label, pair in rows.items():
            show(f"{measure}, {label}", pair[i])

for name, (values, *published) in TIMING.items():
    matrices = [timing_matrix(**{name: value}) for value in values]
    print(f"\nSeconds against {name} (the paper's are from MATLAB on a laptop)")
    show(name, values, "g")
    for (shift, rule), times in zip(RULES.items(), published, strict=True):
        show(f"{shift}, paper", times, ".3f")
        show(f"{shift}, ours", [seconds(shifted_cholesky_qr3, X, rule) for X in matrices], ".4f")
    show("estimator", [seconds(estimator, X, "min") for X in matrices], ".4f")
