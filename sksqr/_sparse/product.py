"""The product of sparse rows with a triangle on a tree. It is counted before it is computed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from .._kernels import runs
from .._kernels.csr import NONE, Indices, SparseDD
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .tree import Tree
from .triangle import TreeTriangle

_ENTRIES_PER_CALL = 2**22  # Of a product. They take some milliseconds, and fit in 100 MB.


def rows_per_call(tree: Tree) -> int:
    """Return how many rows to multiply at once, if each lies on one path."""
    return _ENTRIES_PER_CALL // max(tree.height, 1) + 1


class Arranged(NamedTuple):
    """Sparse rows with the columns of G, ready to multiply any triangle on a tree."""

    A: SparseDD
    keys: Integers  # See `runs.arrange_rows`.
    counts: Integers  # The entries in each row of the product.

    @classmethod
    def of(cls, A: SparseDD, tree: Tree) -> Self:
        keys, counts = np.empty(len(A.hi), np.int64), np.empty(A.height, np.int64)
        runs.arrange_rows(tree.nodes, tree.places, A.starts, A.columns, A.hi, keys, counts)
        return cls(A, keys, counts)

    def write(self, T: TreeTriangle, columns: Indices, values: Floats, lo: Floats = NONE) -> float:
        """Write the entries of A·T, with low words on request. Return a row's greatest ‖·‖²."""
        operands = T.tree.nodes, T.parts, self.A.starts, self.keys, self.A.hi, self.A.lo
        return runs.rows_times(*operands, T.tree.stack(), columns, values, lo)


def in_batches(A: SparseDD, T: TreeTriangle) -> Iterator[tuple[slice, SparseDD]]:
    """Yield some rows of A and those rows of A·T, until all are done."""
    _, keys, counts = Arranged.of(A, T.tree)
    before, first = np.concatenate([[0], counts.cumsum()]), 0
    while first < A.height:
        threads.checkpoint()
        fitting = int(before.searchsorted(before[first] + _ENTRIES_PER_CALL, "right")) - 1
        last = max(fitting, first + 1)
        starts = (before[first : last + 1] - before[first]).astype(np.uint32)
        columns, (hi, lo) = np.empty(starts[-1], np.uint32), np.empty((2, starts[-1]))
        some = replace(A, starts=A.starts[first : last + 1])
        Arranged(some, keys, counts[first:last]).write(T, columns, hi, lo)
        yield slice(first, last), SparseDD(starts, columns, hi, lo, len(T.tree))
        first = last
