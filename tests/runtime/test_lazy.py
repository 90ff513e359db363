"""A Dask worker pickles a model for its peers while another of its threads is using it."""

import io
import pickle

import numpy as np

from sksqr import ShiftedCholeskyQR
from sksqr._runtime.lazy import cached_property


def test_a_basis_may_be_first_used_while_it_is_pickled(rng):
    X = rng.random((20, 3))
    model = ShiftedCholeskyQR().fit(X)
    basis, file, used = model._basis, io.BytesIO(), []

    class Interrupted(pickle.Pickler):
        def reducer_override(self, value):
            if isinstance(value, np.ndarray) and not used:
                used.append(model.transform(X))
            return NotImplemented

    before = len(vars(basis))
    Interrupted(file).dump(basis)
    assert len(vars(basis)) > before
    model._basis = pickle.loads(file.getvalue())
    assert np.array_equal(model.transform(X), used[0])


class Stored:
    def __getstate__(self):
        return {"is_own": True}


class Cached(Stored):
    @cached_property
    def value(self):
        return 1


def test_a_class_keeps_its_own_way_to_be_pickled():
    assert vars(pickle.loads(pickle.dumps(Cached()))) == {"is_own": True}
