"""The order and the counts, against elimination on a dense pattern."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from sksqr._kernels.csr import SparseDD
from sksqr._kernels.dd import DD
from sksqr._runtime.log import SILENT
from sksqr._sparse.ordering import minimum_degree
from sksqr._sparse.structure import count_affordable
from sksqr._sparse.tree import Tree

import workloads

PATTERNS = {
    "grid": lambda: workloads.grid(15),
    "surface": lambda: workloads.surface(2000, 14),
    "scattered": lambda: workloads.scattered(200, 250, 2),
    "movers": lambda: workloads.movers(200, 30, 4, 0.2, None).X,
    "diagonal": lambda: sparse.eye_array(5, format="csr"),
}


def pattern_of_the_factor(is_filled, order):
    is_filled = is_filled[np.ix_(order, order)]
    for j in range(len(order)):
        below = j + 1 + np.flatnonzero(is_filled[j + 1 :, j])
        is_filled[np.ix_(below, below)] = True
    return np.tril(is_filled)


def entries_of_the_factor(is_filled, order):
    return np.count_nonzero(pattern_of_the_factor(is_filled, order))


@pytest.mark.parametrize("name", PATTERNS)
def test_the_order_fills_no_more_than_superlus_and_is_counted_rightly(name):
    X = abs(PATTERNS[name]())
    n = X.shape[1]
    whole = (X.T @ X).toarray() + np.eye(n)
    G = SparseDD.of(DD.of(np.triu(whole))).mirrored(np.ones(n), np.zeros(n))[0]
    order = minimum_degree(G, np.inf, SILENT).order
    assert np.array_equal(np.sort(order), np.arange(n))

    entries = entries_of_the_factor(whole > 0, order)
    theirs = np.argsort(splu(sparse.csc_array(whole), "MMD_AT_PLUS_A").perm_c)
    assert entries <= 1.15 * entries_of_the_factor(whole > 0, theirs)
    assert count_affordable(G, order).entries == entries


@pytest.mark.parametrize("share", [0, 0.6, 1])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_columns_parent_is_its_first_row_below_the_diagonal(rng, name, share):
    X = abs(PATTERNS[name]())
    whole = (X.T @ X).toarray() + np.eye(X.shape[1])
    order = rng.permutation(len(whole))[: int(share * len(whole))]
    tree = Tree.of(SparseDD.of(DD.of(whole)), order)
    assert np.array_equal(np.sort(tree.order), np.sort(order))
    L = pattern_of_the_factor(whole > 0, tree.order)
    assert L.sum() == entries_of_the_factor(whole > 0, order)
    parents = [min(np.flatnonzero(column)[1:], default=len(L)) for column in L.T]
    assert tree.parents.tolist() == parents
