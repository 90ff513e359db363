"""A stored model holds no row of X or y, and says what that costs it."""

import copy
import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr._runtime import memory
from sksqr.inference import aliases, covariance, leverage, summary

from ..helpers import random_sparse
from exact import relative_error

# The route to force, the solver, and the rows of X. These fits are stored with only their results.
ROUTES = {
    "long rows": ({"route": "long rows", "long_row": 50}, "auto", 400),
    "wide": ({"route": "rows"}, "auto", 60),
    "iterated on the rows": ({"route": "rows"}, "iterative", 400),
    "iterated on the sums": ({"route": "sparse"}, "iterative", 400),
}


def stored(model):
    return pickle.loads(pickle.dumps(model))


def problem(rng, m):
    """Return sparse rows of which the first two are long, targets and weights."""
    X = sparse.vstack([rng.standard_normal((2, 120)), random_sparse(rng, m - 2, 120, 0.1)], "csr")
    return X, rng.standard_normal((m, 2)), rng.uniform(1, 2, m)


def stored_doubles(state):
    if isinstance(state, dict | list):
        values = state.values() if isinstance(state, dict) else state
        return np.concatenate([[], *map(stored_doubles, values)])
    return state.ravel() if isinstance(state, np.ndarray) and state.dtype == float else []


def assert_holds_no_rows(model, X, y):
    """Look for the entries under any power of two. Each column's two extremes are known."""
    fractions = np.abs(np.frexp(stored_doubles(model.__getstate__()))[0])
    A = np.column_stack([X.toarray(), y])
    inner = A[(A.min(axis=0) < A) & (A.max(axis=0) > A) & (A != 0)]
    assert not np.isin(np.abs(np.frexp(inner)[0]), fractions).any()


@pytest.fixture(params=ROUTES)
def route(request, force):
    choices, solver, m = ROUTES[request.param]
    force(**choices)
    return solver, m


def test_only_the_results_are_stored(rng, route):
    X, y, _ = problem(rng, route[1])
    model = QRLeastSquares(solver=route[0]).fit(X, y)
    before = dict(vars(model))
    assert len(pickle.dumps(model)) < 2 * 8 * model.coef_.size + 2000
    assert_holds_no_rows(model, X, y)
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())
    assert np.array_equal(stored(stored(model)).predict(X), model.predict(X))


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_inference_repeats_itself_given_the_data(rng, route, fit_intercept, tmp_path):
    X, y, w = problem(rng, route[1])
    model = QRLeastSquares(solver=route[0], fit_intercept=fit_intercept).fit(X, y, w)
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", "r").set_params(alpha=1.0, fit_intercept=True)
    for cov_type in ("classical", "HC1"):
        given = {"sample_weight": w, "columns": [0, 5], "cov_type": cov_type}
        assert str(summary(loaded, X, y, **given)) == str(summary(model, X, y, **given))
        assert_allclose(covariance(loaded, X, y, **given), covariance(model, X, y, **given), 1e-12)
    assert_allclose(leverage(loaded, X, w, y=y), leverage(model, X, w), 1e-12)
    if model.method_ != "iteration":
        assert aliases(loaded, X, y, sample_weight=w) == aliases(model)
    assert "_fit" not in vars(loaded)


def test_an_exact_fit_is_recognised_in_another_layout(rng, route):
    X = problem(rng, route[1])[0]
    y = X @ rng.standard_normal(120) + 3
    loaded = stored(QRLeastSquares(solver=route[0]).fit(X, y))
    table = summary(loaded, X.toarray()[::-1], y[::-1], columns=[0])
    assert table.coef[0] == loaded.coef_[0]


def test_other_data_is_refused(rng, route):
    X, y, w = problem(rng, route[1])
    loaded = stored(QRLeastSquares(solver=route[0]).fit(X, y))
    others = [(X, y[::-1], None), (2 * X, y, None), (X[1:], y[1:], None), (X, y[:, 0], None)]
    others += [(X, y, 0), (X * 1e100, y * 1e-100, None)]
    if route[1] > 120:  # Or else the fit is exact under any weights.
        others += [(X, y, w), (X, y, 2)]
    for A, b, weights in others:
        with pytest.raises(ValueError, match="not the training data"):
            summary(loaded, A, b, sample_weight=weights, columns=[0])


def test_what_needed_the_rows_names_a_way_out(rng, route):
    X, y, _ = problem(rng, route[1])
    model = QRLeastSquares(solver=route[0]).fit(X, y)
    loaded = stored(model).set_params(solver="auto")
    for call in (summary, covariance, aliases, lambda model: leverage(model, X)):
        with pytest.raises(ValueError, match="Pass the training data as X and y"):
            call(loaded)
    way_out = 'solver="direct"' if model.method_ == "iteration" else r"holds no rows.*[Ff]it again"
    for name in ("coef_stderr_", "intercept_stderr_", "support_", "condition_"):
        with pytest.raises(AttributeError, match=way_out):
            getattr(loaded, name)
        assert name not in dir(loaded)
        if model.method_ != "iteration":  # What was read before is kept.
            assert_allclose(getattr(model, name), getattr(stored(model), name), rtol=0)
    for call in (lambda: loaded.predict(X, return_std=True), lambda: loaded.partial_fit(X, y)):
        with pytest.raises(ValueError, match=way_out):
            call()
    assert np.array_equal(loaded.coef_, model.coef_)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_copy_can_do_all_that_the_model_can(rng, force, copied):
    force("long rows", long_row=50)
    X, y, _ = problem(rng, 400)
    model = QRLeastSquares().fit(X[:300], y[:300])
    twin = copied(model)
    assert (twin.coef_ is model.coef_) == (copied is copy.copy)
    assert np.array_equal(twin.coef_stderr_, model.coef_stderr_)
    assert relative_error(twin.partial_fit(X[300:], y[300:]).coef_, model.coef_) > 1e-3
    assert relative_error(copied(twin).coef_, QRLeastSquares().fit(X, y).coef_) < 1e-14
    assert model.df_resid_ == 300 - 121


def test_copies_of_a_waiting_stream_have_their_own_results(rng):
    X, y, _ = problem(rng, 60)
    model = QRLeastSquares().partial_fit(X, y)
    copy.deepcopy(model).coef_[:] = 0
    assert_allclose(model.predict(X), y, atol=1e-13)


@pytest.mark.parametrize("is_solved", [False, True])
@pytest.mark.parametrize("longest_row", [50, np.inf])
def test_a_stream_merges_its_sums_and_resumes(rng, force, longest_row, is_solved):
    force("long rows", long_row=longest_row)
    (X, y, _), model = problem(rng, 400), QRLeastSquares()
    for rows in (slice(300), slice(300, 340), slice(340, 341)):
        model.partial_fit(X[rows], y[rows])
    if is_solved:
        assert model.rank_ == 120
    else:
        assert len(model._pending.all_parts()) > 1
        assert len(model.__getstate__()["_pending"]["parts"]) == 1
    assert_holds_no_rows(model, X[:341], y[:341])
    assert ("_pending" in vars(model)) != is_solved
    assert_allclose(stored(model).coef_stderr_, copy.copy(model).coef_stderr_, 1e-12)
    resumed = stored(model).partial_fit(X[341:], y[341:])
    assert relative_error(resumed.coef_, QRLeastSquares().fit(X, y).coef_) < 1e-14


def test_a_stream_whose_long_rows_cannot_be_summed_is_not_stored(rng, monkeypatch):
    X = sparse.vstack([np.ones((1, 3000)), sparse.eye_array(3000)], "csr")
    model = QRLeastSquares().partial_fit(X, rng.random(3001))
    monkeypatch.setattr(memory, "available", lambda: 5e7)
    with pytest.raises(MemoryError, match=r"holds no rows.*use fit"):
        pickle.dumps(model)


@pytest.mark.parametrize("kind", [QRLeastSquares, ShiftedCholeskyQR])
def test_a_sketch_that_could_be_solved_for_its_rows_is_left_out(rng, kind):
    X, y = rng.standard_normal((100, 3)), rng.standard_normal(100)
    model = stored(kind().partial_fit(X[:8], y[:8]))
    assert model._moments.sketch is None
    assert stored(kind().partial_fit(X, y, np.arange(100) < 8))._moments.sketch is None
    assert stored(model.partial_fit(X[8:], y[8:]))._moments.n_sketched == 92


def test_a_transformer_sums_its_long_rows(rng, force):
    force("long rows", long_row=50)
    X, y, _ = problem(rng, 400)
    model = ShiftedCholeskyQR(sparse_output=True).fit(X)
    assert model._moments.long_rows.height == 2
    assert_holds_no_rows(model, X, y)
    assert (stored(model).transform(X) != model.transform(X)).nnz == 0
