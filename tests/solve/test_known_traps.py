"""Small stand-ins for faults that other least-squares and QR code has had."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr.datasets import make_dense_svd

from ..helpers import on_linux, random_sparse, run_python
from exact import orthogonality, relative_error


def assert_model(model, coef, intercept, rank=None, atol=1e-14):
    assert_allclose([*model.coef_, model.intercept_], [*coef, intercept], rtol=0, atol=atol)
    assert rank in (None, model.rank_)


def test_sparse_equals_dense(rng, layout):
    X, slopes = rng.standard_normal((200, 14)).clip(0), np.arange(1, 15)
    assert_model(QRLeastSquares().fit(layout(X), X @ slopes + 3), slopes, 3, atol=1e-12)


def test_weights(layout):
    X = layout(np.array([[0], [0], [1], [1], [2]]))
    model = QRLeastSquares().fit(X, [1, 3, 2, 6, 5], [1, 3, 2, 2, 4])
    assert_model(model, [5 / 4], 31 / 12, atol=0)


def test_no_silent_early_stop(rng, layout):
    X, b = make_dense_svd(1e-8, n_samples=200, n_features=20, random_state=0), rng.random(20)
    assert_model(QRLeastSquares(fit_intercept=False).fit(layout(X), X @ b), b, 0, atol=1e-7)


def test_dependent_up_to_rounding(rng, layout):
    X = rng.random((1000, 3))
    X, y = layout(np.column_stack([X, X[:, 2] + 2])), X @ [1, 2, 4] + 5
    assert_model(QRLeastSquares().fit(X, y), [1, 2, 2, 2], 1, rank=3)
    assert_model(QRLeastSquares(solution="basic").fit(X, y), [1, 2, 4, 0], 5, rank=3)


def test_a_level_that_never_occurs(layout):
    levels = np.arange(30) % 3
    model = QRLeastSquares().fit(layout(np.eye(4)[levels]), np.array([1, 2, 6])[levels])
    assert_model(model, [-2, -1, 3, 0], 3, rank=2, atol=0)


def test_intercept_is_outside_the_norm(layout):
    assert_model(QRLeastSquares().fit(layout(np.eye(2)), [1, 3]), [-1, 1], 2, atol=0)


@pytest.mark.parametrize("m", [2_000, 60_000, 2_000_000])
@pytest.mark.parametrize("unit", [1.0, 0.1])
def test_rank_does_not_depend_on_the_row_count(layout, m, unit):
    dummy = np.arange(m) % 3 == 0
    model = QRLeastSquares().fit(layout(unit * np.column_stack([dummy, ~dummy])), 5 - 3 * dummy)
    assert_model(model, [-1.5 / unit, 1.5 / unit], 3.5, rank=1)


def test_float32_loses_no_direction(rng, layout):
    a, b = rng.standard_normal((2, 500_000), dtype=np.float32)
    X = np.column_stack([a, a + np.float32(0.02) * b])
    model = QRLeastSquares().fit(layout(X), 3 * X[:, 0] - 2 * X[:, 1])
    assert_model(model, [3, -2], 0, rank=2, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, bool])
def test_narrow_integers_do_not_overflow(layout, dtype):
    X = layout(np.ones((300, 1), dtype))
    assert_model(QRLeastSquares(fit_intercept=False).fit(X, np.full(300, 2)), [2], 0, atol=0)


def test_powers_of_a_date(layout):
    d = np.arange(18000, 20000)
    X, t = layout(np.column_stack([d, d**2, d**3])), (d - 19000) / 1000
    model = QRLeastSquares().fit(X, y := 1 + t + t**2 + t**3)
    assert model.rank_ == 3
    assert np.linalg.norm(model.predict(X) - y) < 1e-7


def test_mean_dwarfs_spread(layout):
    i = np.arange(10)
    model = QRLeastSquares().fit(layout(1e9 + i[:, None]), 2 * i + 1)
    assert_model(model, [2], -1_999_999_999, atol=0)


def test_batches_that_lack_a_level(layout):
    groups, model = np.repeat([0, 1, 2], 100), QRLeastSquares()
    for batch in np.split(groups, [1, 100, 200]):
        model.partial_fit(layout(np.eye(3)[batch, 1:]), np.array([1, 2, 6])[batch])
    assert_model(model, [1, 5], 1, atol=0)


def test_standard_errors(layout):
    model = QRLeastSquares().fit(layout(np.arange(1, 6)[:, None]), [2, 4, 5, 4, 5])
    assert_model(model, [0.6], 2.2, atol=0)
    assert_allclose([*model.coef_stderr_, model.intercept_stderr_], np.sqrt([0.08, 0.88]), 1e-15)
    assert model.df_resid_ == 3


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
def test_q_from_one_inverse(layout, condition):
    X = layout(make_dense_svd(1 / condition, n_samples=500, n_features=10, random_state=0))
    assert orthogonality(ShiftedCholeskyQR().fit(X).transform(X)) < 2e-15


def test_gram_matrix_rounds_to_singular(layout):
    R = ShiftedCholeskyQR().fit(layout(np.vstack([np.ones(3), 1e-9 * np.eye(3)]))).R_
    assert_allclose(R.diagonal(), [1, 2**0.5 * 1e-9, 1.5**0.5 * 1e-9], rtol=1e-15)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [1, 2, 0]])
def test_signs(layout, order):
    X = np.array([[3, 3], [4, 4], [0, 12]])[order]
    assert_allclose(ShiftedCholeskyQR().fit(layout(X)).R_, [[5, 5], [0, 12]], rtol=5e-16)


def test_which_column_is_redundant(rng, layout):
    X = rng.standard_normal((100, 2))
    model = ShiftedCholeskyQR().fit(layout(np.column_stack([X, X.sum(axis=1)])))
    assert model.support_.tolist() == [True, True, False]


@on_linux
@pytest.mark.parametrize("convert", ["X", "X.toarray()"])
def test_fit_needs_far_less_memory_than_q_and_leaks_none(convert):
    peak, growth = run_python(f"""
        import re, numpy as np
        from pathlib import Path
        from scipy import sparse
        from sksqr import ShiftedCholeskyQR

        def megabytes(name):
            status = Path("/proc/self/status").read_text()
            return int(re.search(name + r":\\s*(\\d+)", status)[1]) / 1e3

        rng = np.random.default_rng(0)
        X = sparse.csr_array(rng.random((40_000, 16)) * (rng.random((40_000, 16)) < 0.1))
        X = sparse.vstack([X] * 100, format="csr")
        X = {convert}
        small = X[:200]
        ShiftedCholeskyQR().fit(small)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before = megabytes("VmRSS")
        ShiftedCholeskyQR().fit(X)
        peak, before = megabytes("VmHWM") - before, megabytes("VmRSS")
        for _ in range(1000):
            ShiftedCholeskyQR().fit(small)
        print(peak, megabytes("VmRSS") - before)
    """).split()
    assert float(peak) < 64
    assert float(growth) < 2


def test_empty_blocks(rng, layout):
    X, model = random_sparse(rng, 1000, 10, 0.2).toarray(), ShiftedCholeskyQR()
    for block in np.split(X, [3, 3, 500]):
        model.partial_fit(layout(block))
    assert relative_error(model.R_, ShiftedCholeskyQR().fit(X).R_) < 1e-15


@pytest.mark.parametrize("weight", [1e160, 1e200, 1e300])
def test_weights_whose_shift_would_overflow(layout, weight):
    X, weights = layout(np.eye(2)[[0, 0, 1, 1, 1]]), np.full(5, weight)
    model = QRLeastSquares(fit_intercept=False).fit(X, [99, 101, 1, 2, 6], weights)
    assert model.coef_ == pytest.approx([100, 3], rel=1e-15)
