import pickle

import numpy as np
import pytest
from scipy import sparse

from sksqr import QRLeastSquares

FACTORED = "dense", "eliminated", "long rows", "batches", "stored"


def fitter(route, force):
    """Return a function that fits even a small problem by this route."""
    force(
        {"dense": "by cost", "long rows": "long rows", "on the rows": "rows"}.get(route, "sparse")
    )

    def fit(X, y, weights=None, **parameters):
        model = QRLeastSquares(solver="auto" if route in FACTORED else "iterative", **parameters)
        X = X if route == "dense" else sparse.csr_array(X)
        if route == "batches":
            for rows in np.array_split(np.arange(len(y)), 3):
                model.partial_fit(X[rows], y[rows], None if weights is None else weights[rows])
            return model
        model.fit(X, y, weights)
        assert hasattr(model, "rank_") == (route in FACTORED)
        return pickle.loads(pickle.dumps(model)) if route == "stored" else model

    return fit


@pytest.fixture(params=FACTORED)
def fit(request, force):
    return fitter(request.param, force)


@pytest.fixture(params=["on the core", "on the rows"])
def iterate(request, force):
    return fitter(request.param, force)
