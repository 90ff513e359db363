"""A column that only rounding makes independent is dropped, unless it explains y."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from sksqr import QRLeastSquares, SelectIndependent, ShiftedCholeskyQR
from sksqr.inference import aliases, summary
from sksqr.linalg import lstsq, qr_factor

import exact
import reference_data
import workloads
from ..helpers import PAPER_MATRICES, needs_data, paper_matrix
from ..routes import forcing
from exact import relative_error

pytestmark = pytest.mark.filterwarnings("error")

X_OF_SIX, S = np.arange(1.0, 7), np.array([3.0, 1, 4, 1, 5, 9])
YEARS = np.arange(2020.0, 2025)


@pytest.fixture(params=["dense", "csr", "eliminated", "tree", "batches", "sparse batches", "dask"])
def fit(request):
    """Return a function that fits the regressor by each route in turn."""
    route = request.param

    def by_route(X, y, **options):
        X, y, model = np.asarray(X), np.asarray(y, float), QRLeastSquares(**options)
        if route == "dask":
            return model.fit(da.from_array(X, (len(X) // 2, -1)), y)
        X = X if route in ("dense", "batches") else sparse.csr_array(X)
        if route in ("dense", "csr"):
            return model.fit(X, y)
        if route == "tree":
            with forcing("sparse"):
                return model.set_params(solver="shifted_cholesky").fit(X, y)
        with forcing("by cost" if route == "batches" else "sparse"):
            if route == "eliminated":
                return model.fit(X, y)
            return model.partial_fit(X[:3], y[:3]).partial_fit(X[3:], y[3:])

    return by_route


def waves(t):
    return np.column_stack([f(np.pi * t / k) for k in (2, 1) for f in (np.sin, np.cos)])


def shares(rng, m, count=3, decimals=10):
    parts = rng.uniform(0.1, 1, (m, count))
    return (parts / parts.sum(axis=1, keepdims=True)).round(decimals)


def beside_dummies(X, rng, levels=300):
    return sparse.hstack([X, workloads.indicators([np.arange(len(X)) % levels], [levels])], "csr")


def test_a_wave_sampled_at_its_zeros(fit):
    model = fit(waves(np.arange(8.0)), [1, 4, 3, 6, 3, 2, 5, 6])
    assert model.support_.tolist() == [True, True, False, True]
    means, errors = model.predict(waves(np.array([8, 9, 10, 11, 0.5])), return_std=True)
    np.testing.assert_allclose(means[:4], [2, 3, 4, 6], rtol=1e-14)
    assert np.isnan(errors).tolist() == [False] * 4 + [True]
    assert np.isnan(model.coef_stderr_).tolist() == [False, False, True, False]


def test_trailing_principal_components():
    X, y = load_digits(return_X_y=True)
    ours, peer = (
        cross_val_score(make_pipeline(StandardScaler(), PCA(), model), X, y)
        for model in (QRLeastSquares(), LinearRegression())
    )
    np.testing.assert_allclose(ours, peer, rtol=1e-9)


def test_residues_do_not_use_up_the_degrees_of_freedom(rng, fit):
    X = PCA().fit_transform(rng.standard_normal((30, 5)) @ rng.standard_normal((5, 40)))
    assert fit(X, rng.standard_normal(30)).rank_ == 5


def test_residues_that_depend_on_each_other(rng, fit):
    x, residues = rng.standard_normal((40, 2)), 1e-15 * rng.integers(-9, 9, (40, 2))
    X = np.hstack([x, residues, residues @ [[1, 1, 2], [1, -1, 0]]])
    assert fit(X, rng.standard_normal(40)).coef_[2:].tolist() == [0] * 5


def test_a_partialled_out_covariate_that_was_absorbed(fit):
    worker, year = np.divmod(np.arange(9), 3)
    effects = np.hstack([np.eye(3)[worker], np.eye(3)[year]])
    x, y = [1, 4, 2, 7, 3, 5, 2, 2, 6], [3, 1, 4, 1, 5, 9, 2, 6, 5]
    variables = np.column_stack([x, np.array([20, 30, 50])[worker] + year, y])
    within = variables - QRLeastSquares().fit(effects, variables).predict(effects)
    model = fit(within[:, :2], within[:, 2], fit_intercept=False)
    right = exact.least_squares(np.column_stack([x, effects]), y)[0][0]
    np.testing.assert_allclose(model.coef_, [right, 0], rtol=1e-14)


def test_shares_that_went_through_json(fit):
    rows = [[1, 1, 1], [1, 2, 4], [3, 1, 3], [5, 2, 2], [2, 6, 3], [4, 1, 8], [7, 3, 3], [1, 9, 7]]
    X, y = (rows / np.sum(rows, axis=1, keepdims=True)).round(10), [3, 1, 4, 1, 5, 9, 2, 6]
    model = fit(X, y)
    assert (model.support_.tolist(), model.df_resid_) == ([True, True, False], 5)
    np.testing.assert_allclose(model.coef_, [-4.28322, -1.41527, 5.69849], rtol=3e-6)
    assert np.isnan(model.coef_stderr_).all()
    assert np.isfinite(model.predict(X.round(6), return_std=True)).all()
    basic = fit(X, y, solution="basic")
    assert relative_error(basic.coef_, [*exact.least_squares(X[:, :2], y)[0], 0]) < 1e-14
    assert QRLeastSquares(tol=1e-14).fit(X, y).rank_ == 3


@pytest.mark.parametrize("scaler", [StandardScaler(), MinMaxScaler()], ids=str)
def test_units_and_then_a_scaler(fit, scaler):
    celsius, y = np.array([36.6, 37.1, 36.8, 38.2, 37.4]), [3, 1, 4, 1, 5]
    X = scaler.fit_transform(np.column_stack([celsius, celsius + 273.15]))
    half = exact.least_squares(X[:, :1], y)[0][0] / 2
    np.testing.assert_allclose(fit(X, y).coef_, [half, half], rtol=1e-12)
    assert SelectIndependent().fit(X).support_.tolist() == [True, False]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_float32_beside_other_columns(fit, dtype):
    p = np.float32([0.1, 0.2, 0.7, 0.4, 0.9, 0.3])
    model = fit(np.column_stack([p, 1 - p, [30, 41, 25, 60, 52, 47]]).astype(dtype), S)
    assert model.rank_ == 2
    np.testing.assert_allclose(model.coef_, [1.022467, -1.022467, -0.011162], atol=1e-6)


@needs_data
def test_real_tables(fit):
    births = pd.read_csv(reference_data.FOLDER / "sweep/wooldridge-bwght.csv")
    model = fit(births[["cigs", "packs", "faminc"]], births.bwght)
    np.testing.assert_allclose(model.coef_, [-0.462252, -0.0231126, 0.0927647], rtol=3e-6)
    states = pd.read_csv(reference_data.FOLDER / "sweep/plm-Produc.csv")
    found = aliases(fit(states[["pcap", "hwy", "water", "util"]], states.unemp))
    assert list(found) == ["x3"]
    assert found["x3"] == pytest.approx({"x0": 1, "x1": -1, "x2": -1}, rel=1e-5)


def test_an_absorbed_covariate_in_float32(rng, fit):
    person, year = np.divmod(np.arange(1000), 5)
    age = (2010 + year - rng.uniform(1950, 1990, 200)[person]).astype(np.float32)
    X = np.column_stack([age, rng.standard_normal(1000), np.eye(200)[person], np.eye(5)[year]])
    model = fit(X, y := X[:, 1] + rng.standard_normal(1000))
    table, without = summary(model, columns=[0, 1]), QRLeastSquares().fit(X[:, 1:], y)
    assert table.identified.tolist() == [False, True]
    assert table.coef[1] == pytest.approx(without.coef_[0], rel=1e-7)
    assert table.stderr[1] == pytest.approx(without.coef_stderr_[0], rel=1e-7)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("decimals", [7, 10, 13])
def test_rounding_beside_hard_columns_and_dummies(rng, decimals, order):
    """The year's powers are whole, and the time stamp is far from the ones once it is centred."""
    year, stamp = rng.integers(1990, 2020, 1200), 1.7e9 + rng.random(1200)
    numbers = [shares(rng, 1200, 3, decimals), year[:, None] ** [1, 2, 3], stamp]
    X, y = beside_dummies(np.column_stack(numbers), rng)[:, order], rng.standard_normal(1200)
    dropped = [2, 306] if order.step is None else [299, 306]
    for options in {}, {"solution": "basic"}, {"solver": "shifted_cholesky"}:
        assert np.flatnonzero(~QRLeastSquares(**options).fit(X, y).support_).tolist() == dropped
    assert np.flatnonzero(~SelectIndependent().fit(X).support_).tolist() == dropped


def test_a_dependence_in_each_of_many_groups(rng):
    X = sparse.block_diag([sparse.coo_array(shares(rng, 12)) for _ in range(400)], "csr")
    X = sparse.hstack([workloads.indicators([np.arange(4800) // 12], [400]), X], "csr")
    model = QRLeastSquares(fit_intercept=False).fit(X, rng.standard_normal(4800))
    assert model.rank_ == 1200
    assert np.abs(model.coef_).max() < 100


def test_a_copy_of_a_doubtful_column_does_not_take_its_place(rng, fit):
    X = shares(rng, 50)[:, [0, 1, 2, 2, 2]]
    model = fit(X, rng.standard_normal(50))
    assert model.support_.tolist() == [True, True, False, False, False]
    assert np.ptp(model.coef_[2:]) < 1e-12


def test_a_column_that_is_constant_but_for_its_rounding(rng, fit):
    X = np.column_stack([1e3 * rng.random(50), shares(rng, 50).sum(axis=1)])
    model = fit(X, rng.standard_normal(50))
    assert (model.rank_, model.coef_[1]) == (1, pytest.approx(0, abs=1e-12))


def test_a_stored_model_remembers_what_it_dropped(rng, fit):
    X, y = np.column_stack([shares(rng, 50, 3, 7), rng.random(50)]), rng.standard_normal(50)
    model = pickle.loads(pickle.dumps(fit(X, y)))
    assert model.support_.tolist() == [True, True, False, True]
    assert np.isfinite(model.coef_stderr_).tolist() == [False, False, False, True]
    assert np.isfinite(model.predict(X, return_std=True)).all()


def test_uneven_weights_do_not_pass_rounding_for_a_signal(rng):
    for _ in range(100):
        X, y, weights = shares(rng, 200), rng.standard_normal(200), rng.lognormal(0, 2.5, 200)
        assert QRLeastSquares().fit(X, y, weights).rank_ == 2


def test_a_near_twin_that_matters(fit):
    X = np.column_stack([X_OF_SIX, X_OF_SIX + 1e-9 * S])
    np.testing.assert_allclose(fit(X, X @ [1, 2]).coef_, [1, 2], rtol=1e-6)


def test_small_units(fit):
    X = np.column_stack([X_OF_SIX, 1e-13 * S])
    np.testing.assert_allclose(fit(X, 2 * X_OF_SIX + S).coef_, [2, 1e13], rtol=1e-14)


def test_many_columns_in_small_units_that_matter_only_together(rng, fit):
    X = rng.standard_normal((100, 41))
    y = X.sum(axis=1) + 0.01 * rng.standard_normal(100)
    assert fit(X * np.r_[1, np.full(40, 1e-14)], y).rank_ == 41


def test_a_signal_is_told_from_the_rounding_beside_it(rng, fit):
    x, s, noise = rng.standard_normal((3, 100))
    X = np.column_stack([shares(rng, 100), x, x + 1e-9 * s, x + 1e-9 * s + 1e-13 * rng.random(100)])
    model = fit(X, np.column_stack([noise, s + 0.01 * noise]))
    assert (model.rank_, model.support_[:4].tolist()) == (4, [True, True, False, True])


def test_without_degrees_of_freedom_nothing_is_dropped(fit):
    X = np.column_stack([X_OF_SIX, X_OF_SIX + 1e-9 * S, X_OF_SIX**2])[:4]
    assert (
        relative_error(fit(X, [1, 5, 2, 7]).coef_, exact.least_squares(X, [1, 5, 2, 7])[0]) < 1e-10
    )


def test_light_rows_tell_apart_what_a_heavy_row_does_not(rng, layout):
    X, y = rng.standard_normal((40, 2)), rng.standard_normal(40)
    weights, X[0] = np.r_[1e18, np.ones(39)], 1.0
    model = QRLeastSquares(fit_intercept=False).fit(layout(X), y, weights)
    right = exact.least_squares(X, y, sample_weight=weights, fit_intercept=False)[0]
    assert relative_error(model.coef_, right) < 1e-14


@pytest.mark.parametrize("others", ["none", "fractions", "rounding"])
def test_whole_numbers_in_float32_are_exact(rng, fit, layout, others):
    years, p = np.tile(YEARS, 8), rng.random(40)
    more = {"none": [], "fractions": [p], "rounding": [p, 1 - p]}[others]
    X = np.column_stack([years, years**2, *more]).astype(np.float32)
    rank = min(X.shape[1], 3)
    np.testing.assert_allclose(fit(X, (years - 2022) ** 2).coef_[:2], [-4044, 1], rtol=1e-14)
    for model in ShiftedCholeskyQR(with_mean=True), SelectIndependent():
        assert model.fit(layout(X)).support_.tolist() == [j < rank for j in range(X.shape[1])]
    A = layout(np.column_stack([np.ones(40, np.float32), X]))
    Q = ShiftedCholeskyQR(sparse_output=True).fit_transform(A)
    assert lstsq(A, p).rank == qr_factor(A).rank == Q.shape[1] == rank + 1


def test_graded_columns_have_no_gap(rng, fit):
    x = np.linspace(0, 1, 200)
    assert fit(x[:, None] ** np.arange(1, 15), np.sin(x) + rng.random(200)).rank_ == 14
    for first, degree in (1990.0, 5), (2000.0, 4), (2010.0, 4):
        years = np.arange(first, 2020)[:, None] ** np.arange(1, degree + 1)
        years = StandardScaler().fit_transform(years)
        assert QRLeastSquares().fit(years, years[:, 0]).rank_ == degree


def test_a_time_stamp_casts_no_doubt_on_whole_numbers(rng, fit):
    years = rng.integers(2001, 2019, (700, 1)) ** np.arange(1.0, 4)
    start, length = rng.normal(1.7e9, 1e4, 700), rng.normal(600, 60, 700)
    X = np.column_stack([years, start, start + length, length])
    assert fit(X, rng.standard_normal(700)).rank_ == 5
    assert SelectIndependent().fit(X).support_[:3].all()


@pytest.mark.parametrize("decimals", [7, 9])
def test_other_ill_conditioned_columns_hide_no_rounding(rng, fit, decimals):
    dummies, years = np.eye(20)[np.arange(700) % 20], rng.integers(2000, 2020, (700, 1))
    for others in rng.uniform(1.7e9, 1.7001e9, (700, 1)), years ** np.arange(1.0, 3):
        X = np.hstack([shares(rng, 700, decimals=decimals), dummies, others])
        assert fit(X, rng.standard_normal(700), fit_intercept=False).rank_ == X.shape[1] - 1


def test_an_iteration_drops_rounding_beside_years_and_an_empty_column(rng):
    scattered = sparse.random(3000, 300, 0.02, random_state=0)
    years = rng.integers(2000, 2020, (3000, 1)) ** np.arange(1.0, 3)
    X = sparse.hstack([shares(rng, 3000, decimals=7), years, np.zeros((3000, 1)), scattered], "csr")
    y = rng.standard_normal(3000)
    iterated, direct = (QRLeastSquares(solver=s).fit(X, y).coef_ for s in ("iterative", "direct"))
    assert abs(direct).max() < 100
    np.testing.assert_allclose(iterated, direct, atol=1e-3)


@pytest.mark.parametrize("hours", [8760, 87_600])
def test_a_wave_sampled_at_its_zeros_for_years(rng, hours):
    X = waves(np.arange(float(hours)))
    support = QRLeastSquares().fit(X, rng.standard_normal(hours)).support_
    assert support.tolist() == [True, True, False, True]


@pytest.mark.parametrize("m", [6, 100, 20_000])
@pytest.mark.parametrize("levels", [0, 3])
def test_a_spread_far_below_its_offset(rng, fit, m, levels):
    others = np.column_stack([rng.random(m), np.eye(3, levels)[np.arange(m) % 3]])
    steps, y = np.arange(m) % 100, rng.standard_normal(m)
    right = QRLeastSquares().fit(np.column_stack([steps, others]), y)
    model = fit(np.column_stack([1.7e12 + steps, others]), y)
    assert model.rank_ == right.rank_
    assert relative_error(model.coef_[:2], right.coef_[:2]) < 1e-13


def test_an_offset_is_no_rounding_in_fractions_either(rng, layout):
    X = beside_dummies(1.7e9 + np.arange(900.0)[:, None] / 1000, rng)
    assert QRLeastSquares().fit(layout(X), rng.standard_normal(900)).rank_ == 300


def test_the_selector_warns_of_a_residue(layout):
    X = pd.DataFrame({"x": X_OF_SIX, "joules": 1e-19 * S, "electronvolts": S / 1.602})
    with pytest.warns(UserWarning, match=r"\['joules'\].*tol=1e-14"):
        assert SelectIndependent().fit(X[["x", "joules"]]).support_.tolist() == [True, False]
    assert SelectIndependent().fit(layout(X.values)).support_.tolist() == [True, True, False]
    assert SelectIndependent(tol=1e-14).fit(layout(X.values)).support_.tolist() == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("sparse_output", [False, True])
def test_the_transformer_keeps_a_doubtful_column_and_reports_it_on_request(rng, sparse_output):
    X = np.column_stack([np.ones(50), shares(rng, 50)])
    model = ShiftedCholeskyQR(sparse_output=sparse_output)
    assert model.fit(X).rank_ == lstsq(X, X[:, 1]).rank == 4
    with pytest.warns(UserWarning, match=r"rounding.*\[3\]"):
        assert model.set_params(on_rank_deficient="warn").fit(X).rank_ == 4
    with pytest.raises(np.linalg.LinAlgError, match=r"rounding.*\[3\]"):
        model.set_params(on_rank_deficient="raise").fit(X)


def test_the_papers_matrices_are_not_reported():
    for matrix in PAPER_MATRICES:
        assert ShiftedCholeskyQR(on_rank_deficient="warn").fit(paper_matrix(*matrix)).rank_ == 64
