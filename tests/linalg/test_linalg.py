"""The shift rules, the test matrices, and the paper's algorithms against its theorems."""

import numpy as np
import pytest
from scipy import sparse

from sksqr import ShiftedCholeskyQR, linalg
from sksqr.datasets import make_arrowhead, make_dense_svd, make_sparse_columns

from ..helpers import PAPER_CONDITIONS, U, paper_matrix, random_sparse
from exact import dense, orthogonality, relative_error

ALGORITHMS = [
    linalg.cholesky_qr,
    linalg.cholesky_qr2,
    linalg.shifted_cholesky_qr,
    linalg.shifted_cholesky_qr3,
]


def shift_formulas(X):
    X = dense(X)
    m, n = X.shape
    bounds = {
        "nnz": np.count_nonzero(X) * np.abs(X).max() ** 2,
        "column": n * (X**2).sum(axis=0).max(),
        "norm2": n * np.linalg.norm(X, 2) ** 2,
        "frobenius": (X**2).sum(),
    }
    bounds["min"] = min(bounds["nnz"], bounds["column"])
    return {rule: 11 * (m + n + 1) * U * bound for rule, bound in bounds.items()}


@pytest.mark.parametrize(("family", "nnz"), [("I", 2174), ("II", 201)])
def test_matrices_are_the_papers(family, nnz):
    for i, condition in enumerate(PAPER_CONDITIONS[family]):
        X = paper_matrix(family, i)
        assert (X.shape, X.nnz, abs(X).max()) == ((2048, 64), nnz, 10)
        assert np.linalg.cond(X.toarray()) == pytest.approx(condition, rel=0.02)


@pytest.mark.parametrize("make", [make_arrowhead, make_sparse_columns, make_dense_svd])
def test_generators_check_their_arguments(make):
    assert make(0.5, n_samples=5, n_features=3).shape == (5, 3)
    with pytest.raises(ValueError, match=r"must lie in \(0, 1\]"):
        make(0.0)
    with pytest.raises(ValueError, match="n_samples >= n_features"):
        make(n_samples=3)


@pytest.mark.parametrize("rule", ["min", "nnz", "column", "norm2", "frobenius"])
def test_shift_rules_ignore_explicit_zeros(rng, layout, rule):
    X = random_sparse(rng, 200, 12, 0.3)
    X.data[::3] = 0
    for matrix in (X, make_arrowhead()):
        right = pytest.approx(shift_formulas(matrix)[rule], rel=1e-13, abs=0)
        assert linalg.compute_shift(layout(matrix), rule) == right
        assert ShiftedCholeskyQR(shift=rule).fit(layout(matrix)).shift_ == right
    right = pytest.approx(shift_formulas(X - X.mean(axis=0))[rule], rel=1e-13, abs=0)
    assert ShiftedCholeskyQR(shift=rule, with_mean=True).fit(layout(X)).shift_ == right


def test_the_papers_bound_can_win_under_centring(rng, layout):
    X = np.eye(20)[np.maximum(rng.integers(-20, 20, 400), 0)]  # One level has half the rows.
    own = shift_formulas(X)["nnz"]
    assert own < shift_formulas(X - X.mean(axis=0))["min"] / 2
    assert ShiftedCholeskyQR(with_mean=True).fit(layout(X)).shift_ == pytest.approx(own, rel=1e-13)


@pytest.mark.parametrize("rule", ["min", "nnz", "column", "norm2", "frobenius"])
def test_the_shift_needs_no_gram_matrix(rule):
    """A row of ones above 3·I has a full XᵀX, whose greatest eigenvalue is n + 9."""
    n = 200_000
    X = sparse.vstack([sparse.csr_array(np.ones((1, n))), 3 * sparse.eye_array(n)], format="csr")
    bound = {"nnz": 18 * n, "norm2": n * (n + 9)}.get(rule, 10 * n)
    right = 11 * (2 * n + 2) * 2.0**-53 * bound
    assert linalg.compute_shift(X, rule) == pytest.approx(right, rel=1e-12)


def test_a_number_is_its_own_shift():
    X = make_arrowhead()
    assert linalg.compute_shift(X, 0.25) == ShiftedCholeskyQR(shift=0.25).fit(X).shift_ == 0.25
    R = linalg.shifted_cholesky_qr(X, 0.25)[1]
    assert relative_error(R.T @ R, (X.T @ X).toarray() + 0.25 * np.eye(64)) < 1e-15


def test_a_shift_too_small_is_replaced_and_reported():
    X = np.vstack([np.ones(3), 1e-9 * np.eye(3)])
    model = ShiftedCholeskyQR(shift=0).fit(X)
    assert model.shift_ == linalg.compute_shift(X)
    assert orthogonality(model.transform(X)) < 1e-15


@pytest.mark.parametrize("family", ["I", "II", "U"])
@pytest.mark.parametrize("i", [0, 1])
def test_theorems_on_shifted_cholesky_qr3(family, i, layout):
    X = dense(paper_matrix(family, i))
    m, n = X.shape
    norm, kappa = np.linalg.norm(X, 2), np.linalg.cond(X)
    ratio = np.abs(X).max() * np.sqrt(np.count_nonzero(X)) / norm  # The paper's l.
    assert kappa <= 1 / (85 * ratio * np.sqrt(n) * (m + n + 1) * U)

    W, _ = linalg.shifted_cholesky_qr(layout(X), "nnz")
    assert np.linalg.cond(W) <= 3.22 * np.sqrt(1 + 11 * (m + n + 1) * U * (ratio * kappa) ** 2)
    for rule in ("nnz", "min"):
        Q, R = linalg.shifted_cholesky_qr3(layout(X), rule)
        assert orthogonality(Q) <= min(6 * (m * n + n * (n + 1)) * U, 1e-12)
        assert np.linalg.norm(Q @ R - X) <= (3.58 * ratio + 5.45 * n**0.5) * n**1.5 * U * norm
        assert relative_error(Q @ R, X) < 2e-15


def test_second_pass_restores_orthogonality():
    X = make_dense_svd(1e-5, random_state=0)
    assert 1e-9 < orthogonality(linalg.cholesky_qr(X)[0]) < 1e-4
    Q, R = linalg.cholesky_qr2(X)
    assert orthogonality(Q) < 1e-14
    householder = np.linalg.qr(X)[1]
    assert relative_error(R, householder * np.sign(householder.diagonal())[:, None]) < 1e-12


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_breakdown_is_a_linalg_error(algorithm):
    assert issubclass(linalg.CholeskyBreakdownError, np.linalg.LinAlgError)
    with pytest.raises(linalg.CholeskyBreakdownError, match="broke down"):
        algorithm(sparse.csr_array((5, 2)))
    with pytest.raises(linalg.CholeskyBreakdownError, match="m >= n"):
        algorithm(np.ones((2, 5)))


@pytest.mark.parametrize("function", [*ALGORITHMS, linalg.qr, linalg.compute_shift])
def test_nan_is_named(function):
    with pytest.raises(ValueError, match="NaN"):
        function([[1.0], [np.nan]])


def test_overflow_of_the_shift_is_named():
    with pytest.raises(ValueError, match="overflows"):
        linalg.compute_shift([[1e200]])


def test_qr_goes_where_the_papers_algorithms_cannot(layout):
    X = sparse.hstack([make_arrowhead(1e-12), make_arrowhead(1e-12)[:, [0]]])
    Q, R = linalg.qr(layout(X))
    assert R.shape == (64, 65)
    assert orthogonality(Q) < 1e-14
    assert relative_error(Q @ R, X) < 2e-15
