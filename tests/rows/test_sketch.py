"""A sketch keeps the norms of combinations of the columns, whatever the rows' layout."""

import numpy as np
import pytest
from scipy import sparse

from sksqr._rows.local import LocalRows
from sksqr._rows.reader import Reader
from sksqr._rows.sketch import sketch_of


def sketch(X, weights=None, first_row=0):
    rows = LocalRows(Reader(X, None, weights))
    return sketch_of(rows, np.zeros(X.shape[1], np.int64), first_row).dense()


@pytest.mark.parametrize("m", [1, 2, 300, 100_000])
def test_norms_are_kept_even_for_equal_rows(m):
    n = min(3000, 3_000_000 // m)
    X = sparse.kron(sparse.eye_array(n), np.ones((m, 1)), format="csr")
    ratios = np.linalg.norm(sketch(X).hi, axis=0) / m**0.5
    assert np.mean(ratios < 1 / 3) <= 0.004
    assert ratios.max() < 2.5
    assert np.mean(ratios**2) == pytest.approx(1, abs=2 / n**0.5)


@pytest.mark.parametrize("density", [0.005, 0.3])
def test_layouts_and_batches_agree(rng, density):
    X, weights = rng.random((100, 40)) * (rng.random((100, 40)) < density), rng.random(100)
    rows = sparse.csr_array(X)
    batches = sketch(rows[:30], weights[:30]) + sketch(rows[30:], weights[30:], 30)
    assert np.abs((batches - sketch(X, weights)).hi).max() < 1e-29
