"""Models stored by a release must load in every later one. Never rewrite a file in stored/."""

import inspect
import pickle
import pickletools
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

from sksqr import QRLeastSquares, SelectIndependent, ShiftedCholeskyQR
from sksqr.inference import aliases, leverage, summary
from sksqr.linalg import LstsqResult, QRFactor

from ..stored.problems import LONG, WIDE, WIDE_Y, X, Y
from exact import dense, relative_error

STORED = Path(__file__).parents[1] / "stored"

MODELS = {
    "transformer": ShiftedCholeskyQR(with_mean=True, whiten=True),
    "direct": QRLeastSquares(),
    "iterative": QRLeastSquares(solver="iterative", alpha=1.0),
}

FORMAT_2 = {
    "transformer": (ShiftedCholeskyQR(with_mean=True, whiten=True), X, Y, 8),
    "reg_covar": (ShiftedCholeskyQR(with_mean=True, whiten=True, reg_covar=0.1), X, Y, 8),
    "dense": (QRLeastSquares(), X, Y, 8),
    "sparse": (QRLeastSquares(solution="basic"), WIDE[:, :-1], WIDE_Y, 260),
    "core": (QRLeastSquares(), WIDE, WIDE_Y, 260),
    "iterated": (QRLeastSquares(solver="iterative"), WIDE[:, :-1], WIDE_Y, 260),
    "pending": (QRLeastSquares(), WIDE[:, :-1], WIDE_Y, 260),
}


def as_released(model):
    """Until format 4, a fit took its numbers as exact."""
    is_iterative = model.get_params().get("solver") == "iterative"
    return clone(model).set_params(tol=None if is_iterative else 1e-14)


def outputs(model, X=X):
    if hasattr(model, "transform"):
        Q = model.transform(X)
        return [Q, model.inverse_transform(Q), model.original_coef(np.ones(model.rank_))]
    return model.predict(X, return_std=True) if model.solver_ == "direct" else [model.predict(X)]


@pytest.mark.parametrize("name", MODELS)
def test_round_trips_are_identical(name, tmp_path):
    model = MODELS[name].fit(X, Y)
    joblib.dump(model, path := tmp_path / "model")
    for loaded in (pickle.loads(pickle.dumps(model)), joblib.load(path), joblib.load(path, "r")):
        assert all(map(np.array_equal, outputs(loaded), outputs(model)))


@pytest.mark.parametrize("name", MODELS)
def test_a_pickle_names_nothing_private(name):
    stream = pickletools.genops(pickle.dumps(MODELS[name].fit(X, Y)))
    assert {text for _, text, _ in stream if "sksqr" in str(text)} == {"sksqr"}


@pytest.mark.parametrize("name", MODELS)
def test_format_1_loads_whole_and_resumes(name):
    stored = pickle.loads((STORED / "format_1.pickle").read_bytes())[name]
    assert stored.get_params() == MODELS[name].get_params()
    fresh = as_released(MODELS[name]).fit(X[:8], Y[:8])
    # Format 1 kept nothing of the iterative solver's factor.
    names = ["coef_", "intercept_", "n_iter_", "shift_"] if name == "iterative" else vars(fresh)
    assert all(hasattr(stored, key) for key in names)
    for found, right in zip(outputs(stored), outputs(fresh), strict=True):
        assert relative_error(found, right) < 1e-7
    if name != "iterative":
        found, right = (
            outputs(stored.partial_fit(X[8:], Y[8:]))[0],
            outputs(MODELS[name].fit(X, Y))[0],
        )
        assert relative_error(found, right) < 1e-7


@pytest.mark.parametrize("name", FORMAT_2)
def test_format_2_loads_whole_and_resumes(name):
    stored = pickle.loads((STORED / "format_2.pickle").read_bytes())[name]
    model, X, Y, m = FORMAT_2[name]
    assert stored.get_params() == model.get_params()
    fresh = as_released(model).fit(X[:m], Y[:m])
    assert ("_pending" in vars(stored)) == (name == "pending")
    if name == "iterated":
        assert not hasattr(stored, "rank_")
        assert relative_error(stored.predict(X), fresh.predict(X)) < 1e-9
        return
    assert np.array_equal(stored.support_, fresh.support_)
    assert stored.condition_ == pytest.approx(fresh.condition_, rel=0.3)
    for key in ("R_", "mean_", "coef_", "coef_stderr_", "residual_std_", "df_resid_"):
        if hasattr(fresh, key):
            np.testing.assert_allclose(getattr(stored, key), getattr(fresh, key), 1e-7, 1e-13)
    for found, right in zip(outputs(stored, X), outputs(fresh, X), strict=True):
        assert relative_error(found, right) < 1e-7
    with warnings.catch_warnings(action="ignore"):  # The core's columns would like a second look.
        found = outputs(stored.partial_fit(X[m:], Y[m:]), X)[0]
    assert relative_error(found, outputs(clone(model).fit(X, Y), X)[0]) < 1e-7


def test_format_2_has_every_kind_of_factor():
    stored = pickle.loads((STORED / "format_2.pickle").read_bytes())
    factors = [stored[name]._fit.factor for name in ("dense", "sparse", "core")]
    kinds = [(factor.leading is not None, factor.T.shape[1] > 0) for factor in factors]
    assert kinds == [(False, True), (True, False), (True, True)]


@pytest.mark.parametrize("solver", ["direct", "shifted_cholesky"])
@pytest.mark.parametrize("route", ["by cost", "sparse", "long rows"])
@pytest.mark.parametrize("most_dense_columns", [np.inf, 0])
def test_any_factor_is_stored_with_any_moments(force, solver, route, most_dense_columns):
    """The paper's method may choose a dense R although the moments are sparse."""
    force(route, long_row=5, most_dense_columns=most_dense_columns)
    model = QRLeastSquares(solver=solver).fit(sparse.csr_array(X), Y)
    stored = pickle.loads(pickle.dumps(model))
    data = (sparse.csr_array(X), Y) if route == "long rows" else ()
    assert np.array_equal(summary(stored, *data).stderr, summary(model).stderr, equal_nan=True)
    assert aliases(stored, *data) == aliases(model)


@pytest.fixture(scope="module")
def routes():
    """Objects of format 2 by the other routes, each with outputs that its release gave."""
    return pickle.loads((STORED / "format_2_routes.pickle").read_bytes())


def both_ways(stored):
    """As it was loaded, and after a trip through today's format."""
    return stored, pickle.loads(pickle.dumps(stored))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("long rows", "elimination"),
        ("penalised", "elimination"),
        ("waiting", "elimination"),
        ("iterated", "iteration"),
        ("iterated on the rows", "iteration"),
        ("wide", "iteration"),
    ],
)
def test_format_2_regressors_repeat_their_outputs(routes, name, method):
    stored, recorded = routes[name]
    for model in both_ways(stored):
        assert model.method_ == method
        assert relative_error(model.coef_, recorded["coef"]) < 1e-15
        if "stderr" in recorded and (model is stored or name == "waiting"):
            assert summary(model, columns=[114]).stderr == pytest.approx(recorded["stderr"], 1e-9)


def test_format_2_tables_factors_and_transformers_repeat_their_outputs(routes):
    for table in both_ways(routes["table"][0]):
        assert str(table) == routes["table"][1]["text"]
    for name, m in ("factor with long rows", 262), ("factor with a core", 260):
        for factor in both_ways(routes[name][0]):
            assert relative_error(factor.solve(WIDE_Y[:m, 0]), routes[name][1]["x"]) < 1e-15
    stored, recorded = routes["transformer"]
    for model in both_ways(stored):
        assert np.array_equal(model.transform(X), recorded["Q"])
        assert relative_error(model.R_, recorded["R"]) < 1e-20


def answers(model):
    """Return what users read from a model of WIDE's first columns, as arrays by name."""
    if isinstance(model, QRFactor):
        return {"x": model.solve(WIDE_Y[:260, 0])}
    rows = WIDE[:9, : model.n_features_in_]
    found = {
        "output": model.transform(rows) if hasattr(model, "transform") else model.predict(rows)
    }
    for name in ("coef_", "coef_stderr_", "alpha_", "rank_", "support_", "order_", "R_"):
        if hasattr(model, name):
            found[name] = getattr(model, name)
    if isinstance(model, SelectIndependent):
        found["aliases"] = list(aliases(model)["x112"].values())
    return {name: dense(value).astype(float) for name, value in found.items()}


def test_format_3_repeats_its_outputs_and_resumes():
    stored = pickle.loads((STORED / "format_3.pickle").read_bytes())
    table, text = stored.pop("table")
    assert str(table) == text
    assert {type(model).__name__ for model, _ in stored.values()} == {
        "QRFactor", "QRLeastSquares", "QRLeastSquaresCV", "SelectIndependent", "ShiftedCholeskyQR"
    }  # fmt: skip
    for name, (loaded, recorded) in stored.items():
        for model in both_ways(loaded):
            found = answers(model)
            lost = {"coef_stderr_", "support_"} if name == "dual" and model is not loaded else set()
            assert found.keys() | lost == recorded.keys(), name
            for key, value in found.items():
                np.testing.assert_allclose(value, recorded[key], 1e-9, 1e-13, err_msg=name + key)
    X, y = WIDE[:, :-1], WIDE_Y[:, 0]
    for name, first in ("sparse", 260), ("waiting", 260), ("dual", 60):
        model = stored[name][0].partial_fit(X[first:], y[first:])
        assert relative_error(model.coef_, QRLeastSquares().fit(X, y).coef_) < 1e-14


# The data of each regressor in format_3_routes.pickle, how many rows it saw, and what it held.
SHORT = WIDE[:, :-1]
FORMAT_3 = {
    "dense": (X, Y, 8, "sums"),
    "tree": (SHORT, WIDE_Y, 260, "sums"),
    "elimination": (SHORT, WIDE_Y, 260, "sums"),
    "long rows": (LONG, WIDE_Y, 260, "rows"),
    "dual": (SHORT, WIDE_Y, 60, "rows"),
    "penalised dual": (SHORT, WIDE_Y, 60, "iteration"),
    "iterated on the rows": (SHORT, WIDE_Y, 260, "iteration"),
    "iterated": (SHORT, WIDE_Y, 260, "iteration"),
    "small stream": (X, Y, 8, "sums"),
    "waiting": (SHORT, WIDE_Y, 260, "sums"),
    "waiting with long rows": (LONG, WIDE_Y, 260, "sums"),
    "stream with long rows": (LONG, WIDE_Y, 260, "sums"),
}


def of_format_3(name):
    """Return an object as release 0.3.2 stored it, and outputs that it gave there."""
    stored, recorded = pickle.loads((STORED / "format_3_routes.pickle").read_bytes())[name]
    return pickle.loads(stored), recorded


@pytest.mark.parametrize("name", FORMAT_3)
def test_format_3_regressors_load_whole_and_are_stored_again_without_rows(name):
    (loaded, recorded), (A, B, m, held) = of_format_3(name), FORMAT_3[name]
    again, first, y = pickle.loads(pickle.dumps(loaded)), A[: min(m, 9)], B[:, 0]
    for model in (loaded, again):
        is_whole = model is loaded or held == "sums"
        data = {} if is_whole else {"X": A[:m], "y": y[:m]}
        for key, right in recorded.items():
            if key == "head":
                assert summary(model, **data, columns=[-1]).head[0] == right
                continue
            if key in ("std", "coef_stderr_", "support_") and not is_whole:
                continue
            if key == "leverage":
                value = leverage(model, A[:m], y=data.get("y"))
            elif key in ("output", "std"):
                value = model.predict(first, True)[1] if key == "std" else model.predict(first)
            else:
                value = getattr(model, key)
            np.testing.assert_allclose(value, right, 1e-8, 1e-13, err_msg=key)
        assert ("_fit" in vars(model)) == is_whole
        if is_whole and held != "iteration":
            right = QRLeastSquares().fit(A, y).coef_
            assert relative_error(model.partial_fit(A[m:], y[m:]).coef_, right) < 1e-9


@pytest.mark.parametrize(
    ("name", "A"), [("cv", SHORT), ("selector", SHORT), ("transformer", X), ("sparse Q", LONG)]
)
def test_format_3_of_the_other_estimators(name, A):
    loaded, recorded = of_format_3(name)
    for model in both_ways(loaded):
        output = model.predict(A[:9]) if name == "cv" else model.transform(A[:9])
        for key, right in recorded.items():
            value = dense(output) if key == "output" else getattr(model, key)
            np.testing.assert_allclose(value, right, 1e-12, 1e-13, err_msg=key)
        assert clone(model).fit(A, WIDE_Y[: A.shape[0], 0]).n_features_in_ == A.shape[1]


def test_format_3_of_a_factor_with_long_rows():
    loaded, recorded = of_format_3("factor")
    for factor in both_ways(loaded):
        assert relative_error(factor.solve(WIDE_Y[:260, 0]), recorded["x"]) < 1e-15


def test_format_4_repeats_its_outputs_and_resumes():
    stored = pickle.loads((STORED / "format_4.pickle").read_bytes())
    for name, (loaded, recorded) in stored.items():
        for model in both_ways(loaded):
            found = answers(model)
            assert found.keys() == recorded.keys(), name
            for key, value in found.items():
                np.testing.assert_allclose(value, recorded[key], 1e-9, 1e-13, err_msg=name + key)
    y = WIDE_Y[:, 0]
    for name in "elimination", "waiting":
        model = stored[name][0].partial_fit(SHORT[260:], y[260:])
        assert relative_error(model.coef_, QRLeastSquares().fit(SHORT, y).coef_) < 1e-14


@pytest.mark.parametrize("kind", [QRLeastSquares, ShiftedCholeskyQR, QRFactor, LstsqResult])
def test_a_public_class_shows_its_source(kind):
    assert f"class {kind.__name__}(" in inspect.getsource(kind)


def test_a_stream_that_waits_names_nothing_private():
    model = QRLeastSquares().partial_fit(WIDE[:50], WIDE_Y[:50])
    stream = pickletools.genops(pickle.dumps(model))
    assert {text for _, text, _ in stream if "sksqr" in str(text)} == {"sksqr"}
    assert "_pending" in vars(model)


@pytest.mark.parametrize(
    "dependent", [slice(0), slice(160, 200), slice(140, 175), slice(1, 200, 2)], ids=str
)
def test_a_dense_regressor_takes_17_n_squared_bytes(rng, dependent):
    A, dropped = rng.standard_normal((400, 200)), np.arange(200)[dependent]
    for j in dropped:
        earlier = np.setdiff1d(np.arange(j), dropped)
        A[:, j] = A[:, earlier] @ rng.standard_normal(len(earlier))
    model = QRLeastSquares().fit(A, rng.random(400))
    stderr = model.coef_stderr_
    assert model.rank_ == 200 - len(dropped)
    saved = pickle.dumps(model)
    assert len(saved) <= 17 * 200**2
    assert np.array_equal(pickle.loads(saved).coef_stderr_, stderr, equal_nan=True)


def test_a_newer_format_is_refused():
    state = QRLeastSquares().fit(X, Y).__getstate__()
    assert state["_format_version"] == 4
    with pytest.raises(ValueError, match=r"format version 5.*upgrade sksqr"):
        QRLeastSquares().__setstate__(state | {"_format_version": 5})
