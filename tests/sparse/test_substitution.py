"""Solves with a factor that skips columns, against answers that are known exactly."""

import functools

import numpy as np
import pytest
from scipy.linalg import solve_triangular

from sksqr._kernels.dd import DD
from sksqr._runtime import threads
from sksqr._sparse import structure
from sksqr._sparse.elimination import DROPPED

from .test_inverse import design, factor

# The second has supernodes of every width, and more rows below them than one sum takes.
SHAPES = [(30, 45, 2), (331, 700, 6)]


@functools.cache
def problem(n, m, entries):
    """Return G, its factor, and the null vectors. G is exact, and so are products with it."""
    rng = np.random.default_rng(n)
    X = np.abs(design(rng, m, n, entries))  # No zero by cancellation may reorder the columns.
    X = X[:, np.argsort(np.count_nonzero(X.T @ X, axis=0), kind="stable")]
    # Some lie alone, some at the ends, and five in a row fill a strip.
    dropped = np.unique([0, *range(5, n, 7), *range(n - 12, n - 7), n - 1])
    N = np.eye(n)[dropped]
    for v, j in zip(N[1:], dropped[1:], strict=True):
        v[rng.choice(np.setdiff1d(np.arange(j), dropped), 2, replace=False)] = -1.0, -2.0
    X[:, dropped] -= X @ N.T
    G = X.T @ X / 2.0**14
    L = factor(DD.of(G), np.arange(n))
    assert np.array_equal(np.sort(L.having(DROPPED)), dropped)
    return G, L, dropped, N


def test_the_large_problem_has_wide_and_tall_supernodes():
    supernodes = problem(*SHAPES[1])[1].structure.supernodes
    widths = np.diff(supernodes[:, structure.FIRST])
    assert (widths.min(), widths.max()) == (1, structure.WIDEST)
    assert (supernodes[:-1, structure.HEIGHT] - widths)[widths > 1].max() > 128


@pytest.mark.parametrize("count", [0, 1, 4, 9])
@pytest.mark.parametrize("shape", SHAPES)
def test_solves_ignore_the_skipped_columns(rng, monkeypatch, shape, count):
    G, L, dropped, _ = problem(*shape)
    monkeypatch.setattr(threads, "thread_count", lambda work: 3)
    Z = rng.integers(-99, 100, (len(G), count)) * 1.0
    Z[dropped] = 0.0
    B = DD(np.asfortranarray([G @ Z, G @ Z * 2.0**-60]))
    B.parts[:, dropped] = np.nan
    found = L.solve(B)
    assert not found.parts[:, dropped].any()
    assert (np.abs((found.hi - Z) + (found.parts[1] - Z * 2.0**-60)) < 1e-23).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_each_half_of_a_solve_matches_lapack_on_unit_vectors(shape):
    G, L, dropped, _ = problem(*shape)
    kept = L.structure.order[~np.isin(L.structure.order, dropped)]
    identity, right = DD.of(np.eye(len(G))), np.zeros(G.shape)
    lower = np.linalg.cholesky(G[np.ix_(kept, kept)])
    right[np.ix_(kept, kept)] = solve_triangular(lower, np.eye(len(kept)), lower=True)
    close = {"rtol": 0, "atol": 1e-12 * np.abs(right).max()}
    np.testing.assert_allclose(L.solve(identity, backward=False).hi, right, **close)
    np.testing.assert_allclose(L.solve(identity, forward=False).hi, right.T, **close)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("shape", SHAPES)
def test_combinations_are_the_null_vectors(shape, step):
    _, L, dropped, N = problem(*shape)
    found = L.combinations(dropped[::step]).dense()
    assert np.abs((found.hi - N[::step]) + found.parts[1]).max() < 1e-26
