"""Where rows of very different size mislead the rank test, a warning names the columns."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import StandardScaler

from sksqr import QRLeastSquares
from sksqr.linalg import lstsq, qr_factor


@pytest.mark.parametrize("scale", [1e14, 1e30, 1e200])
@pytest.mark.parametrize("solve", [lambda X, b: lstsq(X, b).x, lambda X, b: qr_factor(X).solve(b)])
def test_rows_of_very_different_scale(layout, scale, solve):
    with pytest.warns(ConvergenceWarning, match=r"far smaller.*dropped: \[\d\]. Scale the rows"):
        solve(layout(np.array([[scale, -scale], [1, 0]])), [0, 1])


def test_rows_that_the_rank_test_resolves_are_right_and_silent(layout):
    assert lstsq(layout(np.array([[1e13, -1e13], [1, 0]])), [0, 1]).x.tolist() == [1, 1]


@pytest.mark.parametrize("n", [100, 500, 1000, 4000])
def test_a_fourth_derivative_with_unit_boundary_rows(n, recwarn):
    inner = sparse.diags_array([1.0, -4, 6, -4, 1], offsets=range(5), shape=(n - 4, n))
    X = sparse.vstack([float(n) ** 4 * inner, sparse.eye_array(n, format="csr")[[0, 1, -2, -1]]])
    x = np.arange(n, dtype=float) ** 3
    found = lstsq(X, np.r_[np.zeros(n - 4), x[[0, 1, -2, -1]]]).x
    is_right = np.abs(found - x).max() < 1e-12 * x.max()
    assert is_right or len(recwarn)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_one_row_of_huge_sentinels(rng, is_lazy):
    X = rng.standard_normal((40, 3))
    X[7, :2] = 1e17
    with pytest.warns(ConvergenceWarning, match=r"far smaller.*\[1\]"):
        QRLeastSquares().fit(da.from_array(X, (15, 3)) if is_lazy else X, rng.random(40))


def test_a_row_at_the_mean_contradicts_nothing(rng, layout):
    x = np.arange(1.0, 6).repeat(4)
    X = StandardScaler().fit_transform(np.column_stack([x, 0.1 * x + 0.2, rng.random(20)]))
    assert X[8, 0] != X[8, 1]
    assert QRLeastSquares().fit(layout(X), rng.random(20)).rank_ == 2


@pytest.mark.parametrize("first", [0, 1])
def test_dummies_that_give_the_ones_hide_no_huge_row(rng, layout, first):
    x = rng.standard_normal((40, 2))
    x[0] = 1e17
    X = np.hstack([x, np.eye(3)[np.arange(40) % 3, first:]])
    with pytest.warns(ConvergenceWarning, match="far smaller than others"):
        QRLeastSquares().fit(layout(X), x[:, 0] - x[:, 1])
