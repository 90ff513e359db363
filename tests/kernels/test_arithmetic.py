"""The double-double arrays and eliminations against exact fractions."""

import operator
import os
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from sksqr._kernels.dd import DD, column_dots
from sksqr._kernels.elimination import sweep
from sksqr._kernels.inversion import invert_upper
from sksqr._kernels.plain_cholesky import inverse_cholesky, plain_sweep
from sksqr._kernels.powers import unscaled
from sksqr._kernels.product import Strips
from sksqr._runtime import threads

from ..helpers import U
from exact import fractions


def random_dd(rng, *shape, has_lo=True):
    hi = rng.standard_normal(shape)
    return DD(np.array([hi, has_lo * hi * U * rng.uniform(-0.5, 0.5, shape)]))


def exactly(A):
    return fractions(A.parts).sum(axis=0)


def error(A, right):
    return np.abs((exactly(A) - right).astype(float))


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_entrywise_operations(rng, operation):
    a, b = random_dd(rng, 7, 11), random_dd(rng, 1, 11)
    right = operation(exactly(a), exactly(b))
    adds = operation in (operator.add, operator.sub)
    size = np.abs(a.hi) + np.abs(b.hi) if adds else np.abs(right.astype(float))
    assert (error(operation(a, b), right) <= 8 * U**2 * size).all()


@pytest.mark.parametrize("has_lo", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 300, 6), (70, 9, 3), (19, 30, 11)])
def test_product(rng, shape, has_lo):
    A = random_dd(rng, *shape[:2], has_lo=has_lo[0]).scaled(
        2.0 ** rng.integers(-99, 99, (shape[0], 1))
    )
    B = random_dd(rng, *shape[1:], has_lo=has_lo[1])
    size = np.outer(np.linalg.norm(A.hi, axis=1), np.linalg.norm(B.hi, axis=0))
    assert (error(A @ B, exactly(A) @ exactly(B)) <= 40 * U**2 * size).all()


@pytest.mark.parametrize("n", [5, 150])
def test_only_small_terms_are_summed_plainly(rng, n):
    A, B = (random_dd(rng, n, n).scaled(np.eye(n) + 2.0**-30) for _ in range(2))
    C, rows = A.times(B, upper=True, plain_below=1e-12), [0, n // 2, n - 1]
    right = exactly(A[rows]) @ exactly(B) * (np.arange(n) >= np.c_[rows])
    assert error(C[rows], right).max() <= U * 1e-12
    assert not np.tril(C.parts, -1).any()


@pytest.mark.parametrize("n", [0, 1, 33, 128, 129, 300, 533])
def test_plain_cholesky_matches_lapack(rng, n):
    X, shifts, B = rng.standard_normal((2 * n, n)), rng.random(n), rng.standard_normal((n, 3))
    G = X.T @ X + np.diag(shifts)
    right = np.linalg.inv(np.linalg.cholesky(G)).T
    found = inverse_cholesky(np.triu(X.T @ X), shifts)
    assert np.linalg.norm(found - right) <= 2e-15 * np.linalg.norm(right)
    assert not np.tril(found, -1).any()
    np.testing.assert_allclose(plain_sweep(G, B, 0.0, 0).solved, right.T @ B, rtol=0, atol=2e-15)


def band(rng, n):
    return np.triu(np.tril(rng.random((n, n)), 2), 1) / 4


def arrow(rng, n):
    return np.triu(rng.random((n, n)), 1) * (np.arange(n) % 150 > 143) / n


def blocks(rng, n):
    group = np.arange(n) // 37
    return np.triu(rng.random((n, n)), 1) * (group == group[:, None]) / 37


@pytest.mark.parametrize("pattern", [band, arrow, blocks])
def test_triangles_with_zeros_give_the_same_bits_on_any_threads(rng, monkeypatch, pattern):
    R, results = np.eye(403) + pattern(rng, 403), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda work, count=count: count)
        results.append([inverse_cholesky(R.T @ R), invert_upper(Strips(R[None]))])
    assert np.array_equal(*results)
    for found in results[0]:
        np.testing.assert_allclose(found, np.linalg.inv(R), rtol=0, atol=2e-15)


@pytest.mark.parametrize("place", [0, 70, 128, 300])
@pytest.mark.parametrize("pivot", [0.0, -1.0, np.nan, np.inf])
def test_plain_cholesky_reports_breakdown(pivot, place):
    assert inverse_cholesky(np.diag(np.insert(np.ones(300), place, pivot))) is None


@pytest.mark.parametrize("setting", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_ENABLE_AVX": "0"}])
def test_the_product_is_right_without_wide_vectors(setting):
    code = (
        "import numpy as np; from sksqr._kernels import dd, tiles; assert tiles.SIDE == 4; "
        "A = np.random.default_rng(0).integers(2**27, size=(21, 300)); B = dd.DD.of(A * 1.0); "
        "assert np.array_equal((B @ B.T).parts.astype(np.int64).sum(axis=0), A @ A.T)"
    )
    subprocess.run([sys.executable, "-c", code], env=os.environ | setting, check=True)


@pytest.mark.parametrize("height", [1, 500])
@pytest.mark.parametrize(("size", "exponent"), [(1e-9, -1022), (1e99, -1100), (1e-99, 1100)])
def test_unscaling_rounds_once(rng, height, size, exponent):
    values = size * rng.random((height, 1))
    right = (fractions(values) * Fraction(2) ** exponent).astype(float)
    assert np.array_equal(unscaled(values, np.array([exponent]), "R"), right)
    with pytest.raises(ValueError, match="R would overflow"):
        unscaled(values + 4, np.array([1022]), "R")


def test_product_with_no_terms_is_zero():
    assert np.array_equal((DD.zeros(3, 0) @ DD.zeros(0, 2)).parts, np.zeros((2, 3, 2)))


def test_column_dots_survive_cancellation(rng):
    A, B = random_dd(rng, 601, 2), random_dd(rng, 601, 2)
    A.parts[:, 301:], B.parts[:, 301:] = A.parts[:, :300], -B.parts[:, :300]
    B.parts[:, 300] *= 2.0**-40
    right = (exactly(A) * exactly(B)).sum(axis=0).astype(float)
    np.testing.assert_allclose(column_dots(A, B), right, rtol=1e-15)


@pytest.mark.parametrize("n", [1, 6, 70, 141])
def test_triangular_inverse(rng, n):
    T = DD(np.triu(random_dd(rng, n, n).parts)) + DD.of(8 * np.eye(n))
    R = invert_upper(Strips(T.parts))
    columns = sorted({0, n // 2, n - 1})
    gap = (exactly(T) @ fractions(R[:, columns]) - fractions(np.eye(n)[:, columns])).astype(float)
    assert (np.abs(gap) <= U * (np.abs(T.hi) @ np.abs(R[:, columns]) + 1 / n)).all()
    assert not np.tril(R, -1).any()


def test_triangular_inverse_survives_cancellation(rng):
    """T⁻¹ has small whole entries, and T's are so large that they need both words."""
    n = 75
    R = np.eye(n) - np.eye(n, k=1) * rng.integers(1, 3, n) - np.eye(n, k=2)
    whole = np.eye(n, dtype=int).astype(object)
    for i in range(n - 2, -1, -1):
        whole[i] -= R[i, i + 1 : i + 3].astype(int).astype(object) @ whole[i + 1 : i + 3]
    hi = whole.astype(float)
    lo = (fractions(hi) * -1 + whole).astype(float)
    assert lo.any()
    found = invert_upper(Strips(np.array([hi, lo])))
    np.testing.assert_allclose(found, R, rtol=0, atol=40 * U**2 * hi.max())


def test_plain_sweep_skips_dependent_columns_across_panels(rng):
    X, dropped = rng.integers(-3, 4, (300, 150)).astype(float), [0, 20, 31, 32, 99, 149]
    V, B = np.zeros((150, 6)), rng.standard_normal((150, 3))
    kept = ~np.isin(np.arange(150), dropped)
    for v, j in zip(V.T, dropped, strict=True):
        v[:j] = rng.integers(-2, 3, j) * kept[:j]
        X[:, j], v[j] = -X @ v, 1.0
    assert plain_sweep(X.T @ X, B, 1e-6, 5) is None
    found = plain_sweep(X.T @ X, B, 1e-6, 6)
    assert np.array_equal(found.kept, kept)
    np.testing.assert_allclose(found.dropped, V, rtol=0, atol=1e-13)
    right = np.linalg.solve(np.linalg.cholesky(X[:, kept].T @ X[:, kept]), B[kept])
    np.testing.assert_allclose(found.solved[kept], right, rtol=0, atol=1e-15)
    assert not found.solved[dropped].any()


def test_sweep_finds_exact_dependence_across_panels(rng):
    X = rng.integers(-3, 4, (300, 150)).astype(float)
    X[:, 20], X[:, 140] = X[:, 3] - X[:, 7], 3 * X[:, 2] + X[:, 100]
    X /= 32
    result = sweep(DD.of(X.T @ X), 1e-14, np.zeros(150))
    assert np.flatnonzero(~result.kept).tolist() == [20, 140]
    assert (result.residuals[~result.kept] <= 1e-15 * result.growths[~result.kept]).all()
    assert np.abs(X @ result.dropped.hi.T).max() < 1e-28
    diagonal = np.abs(np.linalg.qr(X[:, result.kept])[1].diagonal())
    np.testing.assert_allclose(result.residuals[result.kept], diagonal, rtol=1e-13)
