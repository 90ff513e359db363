import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks

from sksqr import SelectIndependent
from sksqr._runtime import memory
from sksqr.inference import aliases

import exact
import reference_data
import workloads
from ..helpers import needs_data

TABLE = {"celsius": [0, 10, 100, 5], "fahrenheit": [32.0, 50, 212, 41], "wet": [0.5, 0, 1, 1]}


@pytest.mark.parametrize("is_eliminated", [False, True])
@pytest.mark.parametrize("with_mean", [False, True])
def test_it_drops_what_exact_elimination_in_order_drops(with_mean, is_eliminated, layout, force):
    force("sparse" if is_eliminated else "by cost")
    for rng in map(np.random.default_rng, range(8)):
        m = rng.choice([5, 20])
        mix = rng.integers(-2, 3, (6, 9)) * (rng.random((6, 9)) < 0.3)
        X = np.c_[np.ones(m), rng.integers(3, size=(m, 5))] @ mix
        A = exact.fractions(np.c_[np.ones((m, int(with_mean))), X])
        null = exact.solve(A.T @ A, A.T @ A[:, :1])[1]
        names = ["intercept"] * with_mean + [f"x{j}" for j in range(9)]
        right = {}
        for v in null.T:
            *others, last = np.flatnonzero(v)
            right[names[last]] = pytest.approx({names[j]: float(-v[j]) for j in others})

        model = pickle.loads(pickle.dumps(SelectIndependent(with_mean=with_mean).fit(layout(X))))
        assert aliases(model) == right
        assert model.support_.tolist() == [name not in right for name in names[with_mean:]]
        assert model.rank_ == 9 - len(right)
        assert (exact.dense(model.transform(layout(X))) == X[:, model.support_]).all()


@pytest.mark.parametrize(
    "kind", [np.array, sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.lil_array]
)
def test_layout_and_dtype_are_kept(kind):
    X = kind(np.array(list(TABLE.values())[:2], np.int16).T)
    kept = SelectIndependent().fit_transform(X)
    assert (type(kept), kept.dtype, kept.shape) == (type(X), np.int16, (4, 1))


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
@pytest.mark.parametrize("output", [pd, pl], ids=["pandas", "polars"])
def test_frames(library, output):
    frame = library.DataFrame(TABLE)
    kept = SelectIndependent().set_output(transform=output.__name__).fit_transform(frame)
    assert isinstance(kept, output.DataFrame)
    assert {name: list(kept[name]) for name in kept.columns} == {
        name: TABLE[name] for name in ("celsius", "wet")
    }
    assert (kept["celsius"].to_numpy().dtype.kind == "i") == (library is output)


def test_sparse_dummies_stay_sparse():
    frame = pd.get_dummies(pd.DataFrame({"x": [1.0, 2, 4, 9], "g": list("aabc")}), sparse=True)
    assert sparse.issparse(SelectIndependent().fit_transform(frame))
    kept = SelectIndependent().set_output(transform="pandas").fit_transform(frame)
    pd.testing.assert_frame_equal(kept, frame[["x", "g_a", "g_b"]])


def test_tol_and_weights(rng):
    a, b = rng.random((2, 30))
    X = np.c_[a, a + 1e-9 * b, np.arange(30) == 0]
    assert SelectIndependent(tol=1e-14).fit(X).rank_ == 3
    assert SelectIndependent(tol=1e-6).fit(X).support_.tolist() == [True, False, True]
    assert aliases(SelectIndependent(tol=1e-14).fit(X, sample_weight=np.arange(30))) == {"x2": {}}
    for bad in ({"tol": 2}, {"with_mean": "yes"}):
        with pytest.raises(ValueError, match="parameter must be"):
            SelectIndependent(**bad).fit(X)


@pytest.mark.parametrize("chunk", [np.asarray, sparse.csr_matrix])
def test_dask_stays_lazy(chunk):
    X = pd.DataFrame(TABLE).to_numpy()
    kept = SelectIndependent().fit_transform(da.from_array(X, (3, 2)).map_blocks(chunk))
    assert isinstance(kept, da.Array)
    assert (exact.dense(kept.compute()) == X[:, [0, 2]]).all()


def assert_aliases_hold(model, X, tol=1e-11):
    columns = {f"x{j}": x for j, x in enumerate(X.T.astype(float))} | {"intercept": 1.0}
    found = aliases(pickle.loads(pickle.dumps(model)))
    assert list(found) == [f"x{j}" for j in np.flatnonzero(~model.support_)]
    for name, terms in found.items():
        miss = columns[name] - sum(multiple * columns[other] for other, multiple in terms.items())
        assert np.linalg.norm(miss) <= tol * np.linalg.norm(columns[name])


@pytest.mark.parametrize("rank", [5, 12])
@pytest.mark.parametrize("with_mean", [False, True])
def test_wide_input_follows_exact_elimination_in_order(with_mean, rank, layout, rng):
    """The new columns are spread among empty ones, repeats and sums of the earlier ones."""
    new = np.sort(rng.choice(np.arange(10, 150), rank, replace=False))
    mix = rng.integers(-2, 3, (rank, 150)) * (rng.random((rank, 150)) < 0.5)
    mix *= new[:, None] < np.arange(150)
    mix[:, new] = np.eye(rank)
    X = rng.integers(1, 99, (13, rank)) @ mix
    weights = np.r_[rng.random(13) + 0.1, 0.0]
    given = layout(np.r_[X, rng.random((1, 150))])
    model = SelectIndependent(with_mean=with_mean).fit(given, sample_weight=weights)
    assert np.array_equal(np.flatnonzero(model.support_), new)
    assert aliases(model) == {
        f"x{j}": pytest.approx({f"x{i}": c for i, c in zip(new, mix[:, j], strict=True) if c})
        for j in np.setdiff1d(np.arange(150), new)
    }


@pytest.mark.parametrize("with_mean", [False, True])
def test_wide_input_needs_no_room_for_its_gram_matrix(with_mean, rng, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e8)
    X = rng.standard_normal((10, 20_000))
    for given in X, da.from_array(X, (4, -1)):
        model = SelectIndependent(with_mean=with_mean).fit(given)
        assert np.array_equal(model.support_, np.arange(20_000) < 10 - with_mean)


@pytest.mark.parametrize("rounded", [np.float64, np.float32, lambda X: X.round(9)])
def test_rounding_adds_no_rank_to_wide_input(rounded, rng):
    X = rounded(rng.standard_normal((30, 6)) @ rng.standard_normal((6, 300)))
    model = SelectIndependent().fit(X)
    assert np.array_equal(model.support_, np.arange(300) < 6)
    assert_aliases_hold(model, X, 1e-5)


def test_wide_input_with_a_faint_column(rng):
    """Plain doubles take it for a repeat, and guess that a later column is kept in its place."""
    X = rng.standard_normal((20, 200))
    X[:, 3] = X[:, 1] + 1e-9 * X[:, 3]
    model = SelectIndependent(with_mean=False).fit(X)
    assert np.flatnonzero(model.support_).tolist() == [0, 1, 2, *range(4, 21)]
    assert aliases(model)["x3"] == pytest.approx({"x1": 1.0})
    X[:, 4:] = X[:, :1]
    model = SelectIndependent(with_mean=False, tol=1e-14).fit(X)
    assert np.array_equal(model.support_, np.arange(200) < 4)


def test_residues_in_wide_input_are_dropped_with_a_warning(rng):
    X = rng.standard_normal((20, 6)) @ rng.standard_normal((6, 200))
    X[:, :8] = 1e-17 * rng.standard_normal((20, 8))
    with pytest.warns(UserWarning, match="rounding of a zero"):
        model = SelectIndependent(with_mean=False).fit(X)
    assert np.flatnonzero(model.support_).tolist() == list(range(8, 14))


def test_the_order_gives_way_in_wide_smooth_input(rng):
    X = np.exp(-20 * (np.linspace(0, 1, 40)[:, None] - np.linspace(0, 1, 400)) ** 2)
    model = SelectIndependent(with_mean=False).fit(X)
    assert np.linalg.matrix_rank(X, 1e-10) <= model.rank_ <= np.linalg.matrix_rank(X, 1e-15)
    assert_aliases_hold(model, X)


@pytest.mark.parametrize("shape", [(300, 2000), (1200, 1000)])
def test_a_refusal_of_dense_input_does_not_speak_of_words(shape, rng, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 4e7)
    with pytest.raises(MemoryError, match=f"{shape[1]:,} columns .* a group of columns at a time"):
        SelectIndependent().fit(rng.random(shape))


def test_in_a_pipeline_and_a_search(rng):
    frame = pd.DataFrame({"town": rng.choice(list("abc"), 60)})
    frame["state"] = np.where(frame.town == "a", "north", "south")
    pipeline = make_pipeline(OneHotEncoder(), SelectIndependent(), LinearRegression())
    search = GridSearchCV(pipeline, {"selectindependent__with_mean": [True, False]}, cv=2)
    assert search.fit(frame, frame.town == "b").best_score_ == pytest.approx(1)
    steps = pipeline.fit(frame, frame.town == "b")[:-1]
    assert steps.get_feature_names_out().tolist() == ["town_a", "town_b"]
    assert aliases(steps)["state_south"] == {"intercept": 1, "town_a": -1}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
        "check_global_set_output_transform_polars",
    ],
)
def test_names_and_set_output(check):
    getattr(estimator_checks, check)("SelectIndependent", SelectIndependent())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    results = estimator_checks.check_estimator(SelectIndependent())
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert unpassed <= {"check_array_api_input"}  # Skipped unless SciPy's array API is on.


@needs_data
def test_real_tables():
    assert SelectIndependent(with_mean=False).fit(reference_data.ames()[0]).rank_ == 271
    X = workloads.Panel(*reference_data.panel("nlswork")).X
    model = SelectIndependent(with_mean=False).fit(X)
    assert model.rank_ == 4717
    assert len(pickle.dumps(model)) < 60 * X.shape[1]  # Two long null vectors, and no factor.
