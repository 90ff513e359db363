"""`reg_covar` and `ExtrapolationWarning`, which keep a pipeline safe on rows it has not seen."""

import pickle
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from sksqr import ExtrapolationWarning, ShiftedCholeskyQR
from sksqr._estimators import extrapolation as _extrapolation

import reference_data
from ..helpers import needs_data, one_hot, random_sparse
from exact import dense, relative_error


def redundant(rng, m=120):
    """Return dummies, numbers, an empty column and a constant one."""
    return np.column_stack(
        [one_hot(rng, m, [3, 4]).toarray(), rng.normal(2, 1, (m, 2)), np.zeros(m), np.ones(m)]
    )


def fit_in_batches(model, X, w):
    for rows in (slice(0, 0), slice(0, 1), slice(1, 50), slice(50, None)):
        model.partial_fit(X[rows], sample_weight=w[rows])
    return model


FITS = {
    "fit": lambda model, X, w: model.fit(X, sample_weight=w),
    "batches": fit_in_batches,
    "dask": lambda model, X, w: model.fit(da.from_array(dense(X), (50, -1)), sample_weight=w),
}


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("with_mean", [False, True])
@pytest.mark.parametrize("whiten", [False, True])
def test_reg_covar_gives_lapacks_r_of_the_stacked_rows(rng, layout, fit, with_mean, whiten):
    X, w = redundant(rng), rng.uniform(0, 3, 120)
    model = ShiftedCholeskyQR(with_mean=with_mean, whiten=whiten, reg_covar=0.1)
    FITS[fit](model, layout(X), w)

    centred = X - with_mean * np.average(X, axis=0, weights=w)
    stacked = np.vstack([np.sqrt(w)[:, None] * centred, np.sqrt(0.1 * (w.sum() - 1)) * np.eye(11)])
    R = np.linalg.qr(stacked)[1]
    R *= np.sign(R.diagonal())[:, None] / (np.sqrt(w.sum() - 1) if whiten else 1)
    assert model.rank_ == 11
    assert relative_error(model.R_, R) < 2e-15
    Q = model.transform(layout(X))
    assert relative_error(Q, centred @ np.linalg.inv(R)) < 5e-15
    assert relative_error(model.inverse_transform(Q), X) < 1e-15
    assert relative_error(centred @ model.original_coef(np.ones(11)), Q.sum(axis=1)) < 5e-15


def test_ridge_on_q_is_a_ridge_on_x_that_shrinks_a_little_more(rng):
    # The penalty a·‖R·b‖² is a·reg_covar·‖b‖² + a·‖X·b‖² / (m − 1).
    X, y, shrink = redundant(rng), rng.standard_normal(120), 1 + 3 / 119
    qr = ShiftedCholeskyQR(with_mean=True, whiten=True, reg_covar=0.5)
    found = qr.original_coef(Ridge(3).fit(qr.fit_transform(X), y).coef_)
    assert relative_error(found, Ridge(3 * 0.5 / shrink).fit(X, y).coef_ / shrink) < 1e-12


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, None), (np.float64, 0.01)])
def test_reg_covar_keeps_columns_whatever_the_tolerance(dtype, tol):
    X = np.array([[1e9, 1e9], [2e9, 2e9]], dtype)
    model = ShiftedCholeskyQR(reg_covar=0.5, tol=tol).fit(X)
    assert model.R_[1, 1] == pytest.approx(1.0, rel=1e-12)


def test_a_reg_covar_that_cannot_act_is_reported():
    X = np.ones((4, 2))
    with pytest.warns(UserWarning, match=r"\[1\]. reg_covar=1e-40 is lost in their rounding"):
        assert ShiftedCholeskyQR(reg_covar=1e-40).fit(X).rank_ == 1
    with pytest.raises(ValueError, match="overflows"):
        ShiftedCholeskyQR(reg_covar=1e308).fit(X)
    with pytest.raises(ValueError, match=r"reg_covar .* sums to m = 1\."):
        ShiftedCholeskyQR(reg_covar=0.1).fit(X, sample_weight=0.25)


def test_reg_covar_with_one_row_or_no_variance():
    assert ShiftedCholeskyQR(reg_covar=16).fit([[3.0]]).R_[0, 0] == pytest.approx(5, rel=1e-15)
    model = ShiftedCholeskyQR(with_mean=True, whiten=True, reg_covar=4).fit(np.full((5, 2), 7.0))
    assert relative_error(model.R_, 2 * np.eye(2)) < 1e-15


def ames():
    table = pd.read_csv(reference_data.FOLDER / "tables/ames.csv")
    columns = ["Gr_Liv_Area", "Lot_Area", "Total_Bsmt_SF", "Neighborhood"]
    return table[columns], np.log(table.Sale_Price)


def long_tails():
    rng = np.random.default_rng(0)
    logs, level = rng.standard_normal((3000, 3)), rng.integers(20, size=3000)
    table = pd.DataFrame(np.exp(1.5 * logs)).add_prefix("x").assign(level=level)
    return table, logs.sum(axis=1) + level / 10 + rng.standard_normal(3000)


@pytest.mark.parametrize("load", [pytest.param(ames, marks=needs_data), long_tails])
def test_reg_covar_rescues_the_folds_that_whitening_wrecks(load):
    table, y = load()
    features = make_column_transformer(
        (SplineTransformer(), list(table)[:3]),
        (OneHotEncoder(handle_unknown="ignore"), list(table)[3:]),
    )

    def scores(*steps):
        pipeline = make_pipeline(features, *steps, Ridge())
        folds = KFold(5, shuffle=True, random_state=0)
        return cross_val_score(pipeline, table, y, cv=folds, error_score="raise")

    qr = ShiftedCholeskyQR(with_mean=True, whiten=True)
    with pytest.warns(ExtrapolationWarning):
        assert scores(qr).min() < 0
    assert (scores(qr.set_params(reg_covar=0.1)) > scores() - 0.01).all()


def at_leverage(model, most, ratios, m):
    """Return m rows at the mean, but for some whose ‖q‖² is these multiples of `most`."""
    Q = np.zeros((m, model.rank_))
    Q[1 : 1 + len(ratios)] = np.sqrt(most * np.array(ratios) / model.rank_)[:, None]
    return model.inverse_transform(Q)


@pytest.mark.parametrize("m", [4, 50_000])
@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("whiten", [False, True])
def test_the_warning_starts_at_100_times_the_training_bound(rng, layout, whiten, unit, m):
    model = ShiftedCholeskyQR(with_mean=whiten, whiten=whiten).fit(unit * rng.random((50, 5)))
    most = 49 if whiten else 1
    model.transform(layout(at_leverage(model, most, [99, 99], m)))
    far = layout(at_leverage(model, most, [101, 99, 3e4], m))
    with pytest.warns(
        ExtrapolationWarning, match=rf"2 of the {m:,} .*row 3 has 3e\+04 .*reg_covar"
    ):
        model.transform(far)


@pytest.mark.parametrize("seed", range(20))
def test_the_shortcut_never_hides_a_far_row(seed, layout):
    rng = np.random.default_rng(seed)
    X = random_sparse(rng, 200, 12, 0.2) * 10 ** rng.uniform(-3, 3, 12)
    model = ShiftedCholeskyQR(with_mean=bool(seed % 2)).fit(X)
    new = sparse.eye(30, 12, k=seed % 12).toarray()[np.r_[0, 12:30]]
    new *= 10.5 / np.linalg.norm(np.linalg.solve(model.R_.T, new[0]))
    with pytest.warns(ExtrapolationWarning, match="1 of the 19 rows in X lies"):
        model.transform(layout(new))


@pytest.mark.parametrize("fit", FITS)
def test_the_bound_follows_the_lightest_row(rng, fit):
    X, w = rng.random((120, 3)), np.r_[0, np.full(118, 50.0), 1e-6]
    X[:, 2] = w == 1e-6  # This row has ‖q‖² = 1e6.
    model = FITS[fit](ShiftedCholeskyQR(), X, w)
    model.transform(X * 9.9)
    with pytest.warns(ExtrapolationWarning, match=r"row 119 has 4e\+02"):
        model.transform(X * 20)


def test_ordinary_rows_are_cleared_without_reading_q_again(rng, monkeypatch):
    read, row_squares = [], _extrapolation._row_squares
    monkeypatch.setattr(
        _extrapolation, "_row_squares", lambda A: read.append(len(A)) or row_squares(A)
    )
    for X in (rng.standard_normal((20_000, 20)), one_hot(rng, 3000, [200, 100])):
        ShiftedCholeskyQR(with_mean=True, whiten=True).fit_transform(X)
    assert read == []


@pytest.mark.parametrize(
    "convert", [np.asarray, np.float32, lambda X: da.from_array(X, (9000, -1))]
)
def test_one_warning_a_call(rng, convert):
    model = ShiftedCholeskyQR().fit(rng.random((50, 40)))
    X = convert(1e25 * rng.random((60_000, 40)))
    with pytest.warns(ExtrapolationWarning) as caught:
        np.asarray(model.transform(X)), np.asarray(model.transform(X))
    assert len(caught) == 2


def test_the_warning_names_the_line_that_called_the_pipeline(rng):
    X = rng.random((20, 2))
    pipeline = make_pipeline(ShiftedCholeskyQR(), Ridge()).fit(X, X[:, 0])
    with pytest.warns(UserWarning, match="far outside") as caught:
        pipeline.predict(X + 100)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_model_of_format_1_gains_reg_covar_and_the_warning():
    stored = pickle.loads((Path(__file__).parents[1] / "stored/format_1.pickle").read_bytes())
    model = stored["transformer"]
    assert clone(model).reg_covar == 0.0
    for _ in range(2):
        m = model._moments.n_rows
        with warnings.catch_warnings(action="error"):
            model.transform(at_leverage(model, m - 1, [99], 2))
        with pytest.warns(ExtrapolationWarning):
            model.transform(at_leverage(model, m - 1, [101], 2))
        model.partial_fit([[0, 1, 4, 4]])


def test_a_clusters_warning_reaches_the_client(rng):
    model = ShiftedCholeskyQR().fit(rng.random((20, 2)))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        Client(n_workers=1, processes=True, **options) as client,
        pytest.warns(ExtrapolationWarning, match="5 of the 5 rows in one chunk"),
    ):
        client.gather(client.compute(model.transform(da.full((5, 2), 1e3))))
