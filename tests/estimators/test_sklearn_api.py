import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks, estimator_html_repr

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr.inference import aliases, summary

from ..helpers import random_sparse
from exact import orthogonality, relative_error

TRANSFORMERS = [
    ShiftedCholeskyQR(),
    ShiftedCholeskyQR(shift="norm2", with_mean=True, whiten=True, tol=1e-10),
]
SPARSE = ShiftedCholeskyQR(sparse_output=True)
REGRESSORS = [
    QRLeastSquares(),
    QRLeastSquares(solution="basic", shift=1e-6, fit_intercept=False),
    QRLeastSquares(alpha=0.5, solver="direct", shift="frobenius"),
    QRLeastSquares(solver="shifted_cholesky"),
    QRLeastSquares(solver="iterative"),
    QRLeastSquares(solver="iterative", alpha=0.5, fit_intercept=False, shift="norm2"),
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [*TRANSFORMERS, SPARSE, *REGRESSORS], ids=repr)
def test_check_estimator(estimator):
    results = estimator_checks.check_estimator(estimator)
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert unpassed <= {"check_array_api_input"}  # Skipped unless SciPy's array API is on.
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("estimator", TRANSFORMERS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
def test_names_and_set_output(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


def test_a_sparse_Q_has_names_but_is_no_frame():
    estimator_checks.check_transformer_get_feature_names_out_pandas("ShiftedCholeskyQR", SPARSE)
    with pytest.raises(ValueError, match="sparse"):
        clone(SPARSE).set_output(transform="pandas").fit_transform(np.eye(3))


def test_listing_and_displaying_compute_nothing(rng):
    X, y = random_sparse(rng, 300, 120, 0.05), rng.random(300)
    waiting = QRLeastSquares().partial_fit(X[:50], y[:50])
    for model in (ShiftedCholeskyQR().fit(X), QRLeastSquares().fit(X, y), waiting):
        before = set(vars(model))
        assert {"condition_", "fit", "n_features_in_"} <= set(dir(model))
        assert type(model).__name__ in estimator_html_repr(make_pipeline(model))
        assert set(vars(model)) == before
    assert "coef_" not in dir(QRLeastSquares())


def test_lazy_results_do_not_read_what_the_caller_changed_after_the_fit(rng):
    X, y = rng.random((20, 2)) @ [[1, 0, 1], [0, 1, 1]], rng.random(20)
    right, changed = (QRLeastSquares(solution="basic").fit(X, y) for _ in range(2))
    changed.set_params(alpha=3.0, tol=0.5, solution="min_norm", fit_intercept=False)
    changed.support_[:], changed.coef_[:], changed.residual_std_, changed.df_resid_ = True, 0, 9, 0
    assert np.array_equal(changed.coef_stderr_, right.coef_stderr_, equal_nan=True)
    assert (str(summary(changed)), aliases(changed)) == (str(summary(right)), aliases(right))
    right, changed = (ShiftedCholeskyQR(whiten=True).fit(X) for _ in range(2))
    changed.set_params(reg_covar=1.0, tol=0.5, whiten=False).support_[:] = True
    assert np.array_equal(changed.R_, right.R_)
    assert (changed.condition_, aliases(changed)) == (right.condition_, aliases(right))


def test_grid_search_in_worker_processes(rng):
    X = random_sparse(rng, 300, 8, 0.3)
    grid = {"qrleastsquares__alpha": [0.0, 100.0], "shiftedcholeskyqr__with_mean": [False, True]}
    search = GridSearchCV(make_pipeline(ShiftedCholeskyQR(), QRLeastSquares()), grid, n_jobs=2)
    search.fit(X, X @ np.arange(8.0))
    assert search.best_params_["qrleastsquares__alpha"] == 0
    assert search.best_score_ == pytest.approx(1)


def test_column_transformer(rng):
    frame = pd.DataFrame({"town": rng.choice(list("abc"), 50), "x": rng.random(50)})
    towns = make_pipeline(OneHotEncoder(), ShiftedCholeskyQR(with_mean=True))
    columns = ColumnTransformer([("town", towns, ["town"])], remainder="passthrough")
    result = columns.fit_transform(frame)
    assert orthogonality(result[:, :2]) < 1e-15
    names = ["town__shiftedcholeskyqr0", "town__shiftedcholeskyqr1", "remainder__x"]
    assert columns.get_feature_names_out().tolist() == names


def test_weights_are_routed(rng):
    X, y, w = random_sparse(rng, 60, 4, 0.6), rng.random(60), rng.random(60)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(
            ShiftedCholeskyQR().set_fit_request(sample_weight=True),
            QRLeastSquares().set_fit_request(sample_weight=True),
        )
        pipeline = clone(pipeline).fit(X, y, sample_weight=w)
        predicted = pipeline.predict(X)
    assert orthogonality(pipeline[0].transform(X), w) < 2e-15
    assert relative_error(predicted, QRLeastSquares().fit(X, y, w).predict(X)) < 1e-14


def test_only_metadata_can_be_requested():
    assert not hasattr(ShiftedCholeskyQR(), "set_inverse_transform_request")
    assert hasattr(QRLeastSquares(), "set_partial_fit_request")
