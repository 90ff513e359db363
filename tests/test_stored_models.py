"""Models stored by a release must load in every later one. Never rewrite a file in stored/."""

import pickle
import pickletools
from pathlib import Path

import joblib
import numpy as np
import pytest

from sksqr import QRLeastSquares, ShiftedCholeskyQR

from exact import relative_error

STORED = Path(__file__).parent / "stored"

# The stored models were fitted on the first eight rows.
I = np.arange(12)  # noqa: E741
X = np.column_stack([I % 2, 1 - I % 2, I**2, I**2 + 1e-6 * (I % 5)])
Y = np.column_stack([I % 3, I % 7])
MODELS = {
    "transformer": ShiftedCholeskyQR(with_mean=True, whiten=True),
    "direct": QRLeastSquares(),
    "iterative": QRLeastSquares(solver="iterative", alpha=1.0),
}


def outputs(model):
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
    fresh = MODELS[name].fit(X[:8], Y[:8])
    assert stored.get_params() == fresh.get_params()
    # Format 1 kept nothing of the iterative solver's factor.
    names = ["coef_", "intercept_", "n_iter_", "shift_"] if name == "iterative" else vars(fresh)
    assert all(hasattr(stored, key) for key in names)
    for found, right in zip(outputs(stored), outputs(fresh), strict=True):
        assert relative_error(found, right) < 1e-7
    if name != "iterative":
        found, right = outputs(stored.partial_fit(X[8:], Y[8:]))[0], outputs(fresh.fit(X, Y))[0]
        assert relative_error(found, right) < 1e-7


def test_a_newer_format_is_refused():
    state = QRLeastSquares().fit(X, Y).__getstate__()
    assert state["_format_version"] == 2
    with pytest.raises(ValueError, match=r"format version 3.*upgrade sksqr"):
        QRLeastSquares().__setstate__(state | {"_format_version": 3})
