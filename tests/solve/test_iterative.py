import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from sksqr import QRLeastSquares
from sksqr.datasets import make_dense_svd
from sksqr.linalg import compute_shift

import workloads
from ..helpers import one_hot, random_sparse
from exact import relative_error


@pytest.fixture(params=["sparse", "rows"])
def iterate(request, force):
    """Iterate on the sparse XᵀX, and on the rows."""
    force(request.param)


def assert_solvers_agree(X, y, weights=None, **parameters):
    direct = QRLeastSquares(solver="direct", **parameters).fit(X, y, weights)
    model = QRLeastSquares(solver="iterative", **parameters).fit(X, y, weights)
    assert model.solver_ == "iterative"
    assert model.coef_.shape == direct.coef_.shape
    assert relative_error(model.coef_, direct.coef_) < 1e-9
    assert relative_error(model.predict(X), direct.predict(X)) < 1e-9
    return model


def designs(rng):
    dummies, numbers = one_hot(rng, 300, [4, 30, 9]).toarray(), rng.standard_normal((300, 3))
    by_level = dummies[:, :4] @ [[1e6], [3e6], [0], [2e6]]
    return {
        "tall": random_sparse(rng, 300, 40, 0.1),
        "wide": random_sparse(rng, 40, 300, 0.1),
        "dependent": np.hstack([dummies, np.zeros((300, 1)), np.ones((300, 1))]),
        "mixed units": np.hstack([dummies, numbers * [1e7, 1, 1e-7]]),
        "large dependent column": np.hstack([dummies, by_level / 1e3]),
        "graded": random_sparse(rng, 300, 40, 0.1) * np.geomspace(1e-6, 1e6, 40),
        "graded and dependent": np.hstack(
            [
                random_sparse(rng, 300, 30, 0.1).toarray() * np.repeat([1, 1e4], 15),
                dummies[:, :4],
                8192 * dummies[:, 34:35],
                dummies[:, 34:],
            ]
        ),
        "large mean": np.hstack([dummies, numbers + 1e5]),
        "ill-conditioned": make_dense_svd(1e-5, n_samples=300, n_features=20, random_state=0),
    }


@pytest.mark.parametrize("name", designs(np.random.default_rng(0)))
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("alpha", [0.0, 0.3])
def test_same_answer_as_the_direct_solver(rng, iterate, name, fit_intercept, alpha):
    X = designs(rng)[name]
    m, n = X.shape
    y = np.column_stack([rng.standard_normal(m), X @ rng.standard_normal(n)])
    for weights in (None, rng.integers(3, size=m) * rng.random(m)):
        assert_solvers_agree(
            sparse.csr_array(X), y, weights, fit_intercept=fit_intercept, alpha=alpha
        )


def test_a_mean_that_dwarfs_the_spread(rng, iterate):
    X = np.hstack([one_hot(rng, 300, [4, 9]).toarray(), 1e7 + rng.standard_normal((300, 2))])
    assert_solvers_agree(X, rng.standard_normal(300))


COVARIATES = {
    "year and its square": lambda year, a, b, group: [year, year**2],
    "a sum in dollars": lambda year, a, b, group: [3e4 * a, 3e4 * b, 3e4 * a + 3e4 * b, year],
    "Celsius and Kelvin": lambda year, a, b, group: [8 * a, 8 * a + 273.15],
    "constant within groups": lambda year, a, b, group: [1e4 * a, 1e3 * np.sin(group), year],
    "dependent through the groups": lambda year, a, b, group: [year, b, year - 1950 - group % 40],
}


@pytest.mark.parametrize("name", COVARIATES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_fixed_effects_with_everyday_covariates(rng, iterate, name, dtype, alpha):
    group, year = np.arange(2000) % 150, rng.integers(1990, 2020, 2000)
    covariates = np.column_stack(COVARIATES[name](year, *rng.standard_normal((2, 2000)), group))
    X = sparse.hstack([np.eye(150)[group], one_hot(rng, 2000, [7]), covariates]).astype(dtype)
    y, weights = (
        100 + np.cos(group) + year / 3 + rng.standard_normal(2000),
        rng.lognormal(size=2000),
    )
    direct, found = (
        QRLeastSquares(alpha=alpha, solver=solver).fit(X, y, weights).coef_
        for solver in ("direct", "iterative")
    )
    assert relative_error(found, direct) < (1e-9 if dtype is np.float64 else 1e-5)


def test_rounding_noise_is_not_fitted(rng, iterate):
    celsius = rng.normal(15, 8, 3000)
    X, y = np.column_stack([celsius, celsius + 273.15]), 100 + rng.standard_normal(3000)
    model = QRLeastSquares(solver="iterative").fit(X.astype(np.float32), y)
    assert relative_error(model.coef_, QRLeastSquares().fit(X, y).coef_) < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_sparse_columns_dependent_up_to_float32_rounding(iterate, recwarn, seed):
    rng = np.random.default_rng(seed)
    X, y = random_sparse(rng, 200, 12, 0.08).toarray(), rng.standard_normal(200)
    X[:, 0] = X[:, 1] + X[:, 2] * (1 + [0, 1e-7, 1e-5][seed % 3] * rng.standard_normal(200))
    X = sparse.csr_array(X, dtype=np.float32)
    direct, found = (QRLeastSquares(solver=s).fit(X, y).coef_ for s in ("direct", "iterative"))
    assert len(recwarn) or relative_error(found, direct) < 1e-5


@pytest.mark.parametrize("unit", [1e-300, 1e300])
def test_extreme_weights(rng, iterate, unit):
    assert_solvers_agree(one_hot(rng, 100, [3, 5]), rng.random(100), unit * rng.random(100))


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e200, 1e150), (1e-200, 1e-150)])
def test_extreme_units(rng, iterate, x_unit, y_unit):
    X, y = one_hot(rng, 100, [3, 5]), rng.standard_normal(100)
    model = QRLeastSquares(solver="iterative").fit(X * x_unit, y * y_unit)
    assert relative_error(model.coef_ * (x_unit / y_unit), QRLeastSquares().fit(X, y).coef_) < 1e-9


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_constant_data(rng, iterate, value):
    model = QRLeastSquares(solver="iterative")
    assert model.fit(np.full((4, 2), value), [1, 2, 3, 6]).predict([[7, 8]]) == 3
    assert np.abs(model.fit(rng.random((9, 2)), np.full(9, value)).coef_).max() < 1e-25


@pytest.mark.parametrize("rule", ["min", "nnz", "column", "norm2", "frobenius", 0.125])
def test_the_shift_follows_the_rule(rng, rule):
    X = random_sparse(rng, 200, 30, 0.2)
    model = QRLeastSquares(fit_intercept=False, shift=rule).fit(X, rng.random(200))
    assert model.shift_ == pytest.approx(compute_shift(X, rule), rel=1e-8, abs=0)


def test_a_pattern_that_fills_in_is_iterated(rng, capsys):
    X = workloads.scattered(100_000, 20_000, 4)
    model = QRLeastSquares(verbose=1).fit(X, X @ (b := rng.standard_normal(20_000)) + 1)
    assert "plain iteration: a factor would take more than seconds" in capsys.readouterr().out
    assert (model.solver_, hasattr(model, "rank_")) == ("iterative", False)
    assert relative_error(model.coef_, b) < 1e-12


@pytest.mark.parametrize("alpha", [0.0, 0.1])
def test_movers_are_iterated_with_least_norm(iterate, alpha):
    panel = workloads.movers(3000, 300, 4, 0.2, None)
    assert not hasattr(assert_solvers_agree(panel.X, panel.y, alpha=alpha), "rank_")


@pytest.mark.parametrize("dense_rows", [0, 3])
def test_a_mesh_is_factored_in_little_memory(rng, dense_rows):
    X, b = workloads.grid(100), rng.standard_normal(10_000)
    rows = rng.standard_normal((dense_rows, 10_000))
    X = sparse.vstack([X, sparse.csr_array(rows - rows.mean(axis=1, keepdims=True))]).tocsr()
    y = X @ b
    QRLeastSquares(fit_intercept=False).fit(X, y)  # Compiling takes memory too.
    tracemalloc.start()
    model = QRLeastSquares(fit_intercept=False).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.rank_ == 9999
    assert model.n_iter_ < 100
    assert relative_error(model.coef_, b - b.mean()) < 1e-9
    assert peak < 40e6


def test_wide_text_with_a_penalty(rng):
    X, y = workloads.text(500, 8000, 30), rng.standard_normal(500)
    model = QRLeastSquares(alpha=1.0).fit(X, y)
    assert model.solver_ == "iterative"
    assert relative_error(model.coef_, Ridge(solver="cholesky").fit(X.toarray(), y).coef_) < 1e-10


def nearly_square():
    return workloads.scattered(1000, 1000, 6) + 1e-4 * sparse.eye_array(1000)


def test_without_a_factor_it_converges_or_says_why(rng, iterate, force):
    force(most_work=-1)
    assert assert_solvers_agree(workloads.grid(20), rng.standard_normal(760)).shift_ == 0
    with pytest.warns(ConvergenceWarning, match="relative error .* fill in .* Raise alpha"):
        QRLeastSquares(solver="iterative").fit(nearly_square(), rng.standard_normal(1000))


def test_an_iteration_that_falls_short_keeps_the_null_vectors_that_it_has(force):
    """One covariate is absorbed by the first effect. Without its vector the error is thousands."""
    force(most_work=0, steps=60)
    rng = np.random.default_rng(56)
    a = rng.integers(100, size=600)
    b, c = (0.6 * a + rng.integers(3, size=600)).astype(int) % 60, rng.integers(30, size=600)
    covariates = rng.normal(size=600), rng.normal(size=100)[a], rng.normal(size=600)
    X = np.column_stack([np.eye(100)[a], np.eye(60)[b], np.eye(32)[c], *covariates])
    X[:, -1] += 10.0 ** rng.integers(7)
    y = rng.normal(size=(600, 2))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model = QRLeastSquares(solver="iterative").fit(sparse.csr_array(X), y)
    right = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(axis=0), rcond=1e-11)[0].T
    assert relative_error(model.coef_, right) < 0.5


# Without noise, a direction below 1e-12 changes y by no more than its rounding, and the solver is
# documented to treat it as null.
@pytest.mark.parametrize(
    ("exponent", "noise"), [(e, noise) for noise in (0, 1) for e in range(4, 13 + 2 * noise)]
)
def test_never_wrong_in_silence(rng, iterate, recwarn, exponent, noise):
    left, right = (np.linalg.qr(rng.standard_normal((m, 10)))[0] for m in (200, 10))
    X = (left * np.r_[np.ones(9), 10.0**-exponent]) @ right  # One direction is easy to miss.
    y = X @ rng.standard_normal(10) + noise * rng.standard_normal(200)
    direct, found = (QRLeastSquares(solver=s).fit(X, y).coef_ for s in ("direct", "iterative"))
    assert (
        any(w.category is ConvergenceWarning for w in recwarn)
        # If that direction is dropped, least norm is defined only as far as its size.
        or relative_error(found, direct)
        < (1e-8 + 10.0 ** (1 - exponent) * (noise and exponent > 6))
    )


def test_a_factor_takes_over_after_a_failure(rng, iterate):
    model = QRLeastSquares(solver="iterative", fit_intercept=False)
    model.fit(nearly_square(), rng.standard_normal(1000))
    assert (model.solver_, model.rank_) == ("direct", 1000)


def test_what_needs_a_factor_says_so(rng, iterate):
    X, y, advice = rng.random((9, 2)), rng.random(9), 'solver="direct"'
    model = QRLeastSquares().fit(X, y).set_params(solver="iterative").fit(X, y)
    for name in ("rank_", "support_", "condition_", "coef_stderr_", "df_resid_", "partial_fit"):
        with pytest.raises(AttributeError, match=advice):
            getattr(model, name)
    with pytest.raises(AttributeError, match=r"summary.*columns="):
        _ = model.coef_stderr_
    with pytest.raises(ValueError, match=advice):
        model.predict(X, return_std=True)
    with pytest.raises(ValueError, match=advice):
        model.set_params(solver="auto").partial_fit(X, y)
    assert QRLeastSquares(solver="iterative", solution="basic").fit(X, y).rank_ == 2


def test_a_penalty_spares_the_search_for_null_vectors(rng, iterate):
    X, y = one_hot(rng, 900, [2, 40, 30, 20]), rng.standard_normal(900)
    assert assert_solvers_agree(X, y)._fit.factor.setup.n_steps > 0
    assert assert_solvers_agree(X, y, alpha=1.0)._fit.factor.setup.n_steps == 0


def test_a_solve_does_not_depend_on_earlier_ones(rng, iterate, force):
    force(most_work=-1)
    X, y = random_sparse(rng, 40, 300, 0.1), rng.standard_normal(40)
    factor = QRLeastSquares(solver="iterative").fit(X, y)._fit.factor
    B = factor.gram.targets.cross
    assert not factor.iterate(B, 2)[1].has_converged
    (first, status), (again, later) = factor.iterate(B, None), factor.iterate(B, None)
    assert status == later
    assert status.has_converged
    assert np.array_equal(first.parts, again.parts)


def test_a_penalty_is_named_as_the_reason_for_no_errors(rng):
    X = sparse.csr_array(1.0 * (rng.random((30, 2100)) < 0.2))
    model = QRLeastSquares(alpha=1.0).fit(X, rng.random(30))
    assert model.method_ == "iteration"
    with pytest.raises(AttributeError, match="coef_stderr_ needs alpha=0"):
        _ = model.coef_stderr_
    with pytest.raises(ValueError, match="needs alpha=0"):
        model.predict(X, return_std=True)
