import numpy as np
import pytest

from sksqr._kernels import triangles
from sksqr._kernels.dd import DD
from sksqr._kernels.plain_cholesky import inverse_cholesky
from sksqr._kernels.product import Strips

pytestmark = pytest.mark.parametrize("n", [0, 1, 64, 65, 150])


@pytest.fixture(autouse=True)
def narrow_bands(monkeypatch):
    monkeypatch.setattr(triangles, "_BAND", 64)


def whole_numbers(rng, n, bits):
    """Return them as Python's integers, whose products are exact."""
    return rng.integers(-(2**bits), 2**bits, (n, n)).astype(object)


def test_congruent_rounds_the_exact_upper_triangle(rng, n):
    G, T = whole_numbers(rng, n, 20), np.triu(whole_numbers(rng, n, 20))
    G = G + G.T
    found = triangles.congruent(Strips(G.astype(float)[None]), DD.of(T.astype(float)), 0.0, 0.0)
    assert np.array_equal(found, np.triu(T.T @ G @ T).astype(float))


def test_a_product_in_place_keeps_the_low_words(rng, n):
    T, Z = np.triu(whole_numbers(rng, n, 35)), np.triu(whole_numbers(rng, n, 35))
    found = DD.of(T.astype(float))
    triangles.multiply_in_place(found, Z.astype(float), 0.0)
    assert np.array_equal(np.frompyfunc(int, 1, 1)(found.parts).sum(axis=0), T @ Z)


def test_an_inverse_factor_replaces_its_matrix_unless_it_breaks_down(rng, n):
    X = rng.standard_normal((2 * n, n))
    G = np.triu(X.T @ X)
    H = G.copy()
    assert not n or inverse_cholesky(H, -G.diagonal(), out=H) is None
    assert np.array_equal(H, G)
    inverse_cholesky(H, out=H)
    np.testing.assert_allclose(H, np.linalg.inv(np.linalg.cholesky(X.T @ X)).T, atol=1e-14)
