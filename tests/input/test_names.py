"""The names of columns are checked for every kind of frame, whatever scikit-learn knows of it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sksqr import QRLeastSquares, QRLeastSquaresCV, SelectIndependent, ShiftedCholeskyQR
from sksqr.inference import aliases, leverage, summary

A, B, Y = [1.0, 2, 4, 8, 3, 7], [3, 1, 4, 1, 5, 9], [2.0, 7, 1, 8, 2, 8]
REGRESSORS = [QRLeastSquares(), QRLeastSquaresCV(), QRLeastSquaresCV(cv=2)]
MODELS = [*REGRESSORS, ShiftedCholeskyQR(), SelectIndependent()]
ORDER = "Feature names must be in the same order as they were in fit"


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def frame(request):
    return request.param


def output(model, X):
    return model.predict(X) if hasattr(model, "predict") else model.transform(X)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_other_names_are_refused(frame, model):
    model = clone(model).fit(frame({"a": A, "b": B}), Y)
    assert model.feature_names_in_.tolist() == ["a", "b"]
    assert len(output(model, pd.DataFrame({"a": A, "b": B}))) == 6
    with pytest.raises(ValueError, match=ORDER):
        output(model, frame({"b": B, "a": A}))
    with pytest.raises(ValueError, match=r"unseen at fit time:\n- c\n.*now missing:\n- b\n"):
        output(model, frame({"a": A, "c": B}))
    if hasattr(model, "partial_fit"):
        with pytest.raises(ValueError, match=ORDER):
            model.partial_fit(frame({"b": B, "a": A}), Y)
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        output(model, np.c_[A, B])
    with pytest.warns(UserWarning, match="was fitted without feature names"):
        output(model.fit(np.c_[A, B], Y), frame({"a": A, "b": B}))


def test_inference_checks_names(frame):
    model, swapped = QRLeastSquares().fit(frame({"a": A, "b": B}), Y), frame({"b": B, "a": A})
    assert summary(model).names.tolist() == ["intercept", "a", "b"]
    for call in (lambda: summary(model, swapped, Y), lambda: leverage(model, swapped)):
        with pytest.raises(ValueError, match=ORDER):
            call()


@pytest.mark.parametrize("model", REGRESSORS, ids=repr)
def test_swapped_targets_are_refused(frame, model):
    X, y, swapped = np.c_[A], frame({"u": B, "v": Y}), frame({"v": Y, "u": B})
    model = clone(model).fit(X, y)
    assert model.score(X, y) == model.score(X, frame({"p": B, "q": Y}))
    for method in {"score", "partial_fit"} & set(dir(model)):
        with pytest.raises(ValueError, match=r"y has the columns \['v', 'u'\]"):
            getattr(model, method)(X, swapped)
    assert model.fit(X, swapped).score(X, swapped) > 0


def test_labels_that_are_partly_strings_are_refused():
    with pytest.raises(TypeError, match=r"\['int', 'str'\]"):
        QRLeastSquares().fit(pd.DataFrame({"a": A, 1: B}), Y)
    assert not hasattr(QRLeastSquares().fit(pd.DataFrame({0: A, 1: B}), Y), "feature_names_in_")


@pytest.mark.parametrize("names", [("*", "^a.*$", "ab"), ("^a.*$", "ab", "*")])
def test_names_that_look_like_patterns_stay_names(names):
    X = pl.DataFrame(dict(zip(names, [A, B, np.add(A, B)], strict=True)))
    selector = SelectIndependent().set_output(transform="polars")
    kept = selector.fit_transform(X)
    assert kept.to_dict(as_series=False) == {names[0]: A, names[1]: B}
    assert kept.dtypes == [pl.Float64, pl.Int64]
    assert aliases(selector) == {names[2]: pytest.approx({names[0]: 1, names[1]: 1})}
    right = np.c_[A, B, np.add(A, B)]
    assert_allclose(ShiftedCholeskyQR().fit(X).R_, ShiftedCholeskyQR().fit(right).R_, rtol=0)
    for model in map(clone, REGRESSORS):
        assert_allclose(model.fit(X, kept).predict(X), model.fit(right, np.c_[A, B]).predict(right))
