"""The selected inverse, against exact fractions and LAPACK."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from sksqr._kernels.csr import NONE, SparseDD
from sksqr._kernels.dd import DD
from sksqr._runtime import memory, threads
from sksqr._runtime.log import SILENT
from sksqr._sparse import elimination, inverse, structure
from sksqr._sparse.cholesky import SparseCholesky
from sksqr._sparse.inverse import SelectedInverse

exact = np.vectorize(Fraction, otypes=[object])


def factor(G, order, cut=None, doubt=1e-7):
    n, norms, G = len(order), np.sqrt(G.hi.diagonal()), SparseDD.of(G)
    counts = structure.count(G, order.astype(np.uint32), cut or n, 1e9, 1e12)
    layout, verdicts = structure.analyse(G, counts), np.zeros(n, np.uint32)
    limits = 1e-14, doubt
    return SparseCholesky(
        layout, *elimination.eliminate(G, norms, layout, verdicts, limits, SILENT)
    )


def design(rng, m, n, entries):
    X = np.eye(m, n)
    for row in X[n:]:
        row[rng.choice(n, entries, replace=False)] = rng.integers(-4, 5, entries)
    return X


def normalised(X):
    return np.ldexp(X, -np.frexp(np.linalg.norm(X, axis=0))[1])


def exact_inverse(G):
    n = len(G)
    M = np.hstack([G, exact(np.eye(n))])
    for j in range(n):
        M[j] /= M[j, j]
        for i in np.flatnonzero(M[:, j]):
            if i != j:
                M[i] -= M[i, j] * M[j]
    return M[:, n:]


@pytest.mark.parametrize("doubt", [1e-7, 0.0])
@pytest.mark.parametrize("seed", range(6))
def test_fractions_with_dropped_deferred_and_nearly_dependent_columns(seed, doubt):
    rng, n = np.random.default_rng(seed), 22
    X = design(rng, 36, n, 2 + seed % 3)
    X[:, 5], X[:, 9] = X[:, 1] + X[:, 2], X[:, 3] + 2.0**-40 * X[:, 9]
    X[:, 12], X[:, 15] = X[:, 7] + 2.0 ** (-17 * (seed % 2)) * X[:, 12], 0
    X = normalised(X)
    G = exact(X).T @ exact(X)
    hi = G.astype(float)
    rounded = DD(np.array([hi, (G - exact(hi)).astype(float)]))
    L = factor(rounded, rng.permutation(n), doubt=doubt)
    assert len(L.having(elimination.DROPPED)) == 2
    assert len(L.having(elimination.DEFERRED)) == (doubt > 0)
    kept, Z = L.is_kept, SelectedInverse(L)
    expected = exact_inverse(G[kept][:, kept])
    bound = 1e-30 * np.linalg.cond(X[:, kept]) ** 2

    diagonal = exact(Z.diagonal().parts).sum(axis=0)
    assert not diagonal[~kept].any()
    assert abs(diagonal[kept] / expected.diagonal() - 1).max() < bound
    A = np.vstack([X, rng.normal(size=(9, n)) * (rng.random((9, n)) < 0.2), np.ones(n)])
    A = DD(np.array([A, A * rng.uniform(-1e-17, 1e-17, A.shape)]))
    a = exact(A.parts).sum(axis=0)[:, kept]
    forms, found = (a @ expected * a).sum(axis=1), Z.quadratic_forms(SparseDD.of(A))
    assert (abs(exact(found.parts).sum(axis=0) - forms) <= bound * forms).all()


@pytest.mark.parametrize("is_split", [False, True])
@pytest.mark.parametrize(("n", "m", "entries"), [(1, 2, 1), (150, 190, 2), (331, 700, 4)])
def test_lapack_on_forests_and_wide_supernodes(n, m, entries, is_split, monkeypatch):
    if is_split:
        monkeypatch.setattr(inverse, "_SHARED", 2000)
        monkeypatch.setattr(threads, "thread_count", lambda work: 3)
    rng = np.random.default_rng(n)
    X = design(rng, m, n, entries)
    if n > 1:
        X[:, [20, n - 30]] = X[:, [21, n - 40]]
    X = normalised(X)
    G = DD.of(X.T @ X)  # Exact, for these small integers.
    L = factor(G, np.argsort(np.count_nonzero(G.hi, axis=0), kind="stable"))
    assert n < 300 or np.diff(L.structure.supernodes[:, structure.FIRST]).max() == structure.WIDEST
    kept, Z, expected = L.is_kept, SelectedInverse(L), np.zeros((n, n))
    assert kept.sum() == np.linalg.matrix_rank(X)
    expected[np.ix_(kept, kept)] = np.linalg.inv(G.hi[kept][:, kept])
    np.testing.assert_allclose(Z.diagonal().hi, expected.diagonal(), rtol=1e-11)
    solved = L.solve(DD.of(np.eye(n)))[np.arange(n), np.arange(n)]
    assert (abs((Z.diagonal() - solved).hi) <= 1e-28 * solved.hi).all()

    A = np.vstack([X, design(rng, n + 41, n, min(n, 3))[n:], np.zeros(n), np.ones(n)])
    forms = Z.quadratic_forms(replace(SparseDD.of(DD.of(A)), lo=NONE))
    np.testing.assert_allclose(forms.hi, (A @ expected * A).sum(axis=1), rtol=1e-11)
    assert Z.quadratic_forms(SparseDD.empty(0, n)).shape == (0,)


def test_refusals(monkeypatch):
    G, order = DD.of(np.eye(3) / 4), np.arange(3)
    with pytest.raises(ValueError, match="complete factor"):
        SelectedInverse(factor(G, order, cut=2))
    L = factor(G, order)
    with pytest.raises(ValueError, match="4 columns"):
        SelectedInverse(L).quadratic_forms(SparseDD.empty(1, 4))
    monkeypatch.setattr(memory, "_ALWAYS_AVAILABLE", 0)
    monkeypatch.setattr(memory, "available", lambda: 0)
    with pytest.raises(MemoryError, match="inverse of XᵀX"):
        SelectedInverse(L)
