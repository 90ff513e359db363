"""The elimination tree, and the layout of the triangular matrices that live on it.

Row j of the Cholesky factor of G is non-zero only in the columns of j and its ancestors. Inverses
and products of such triangles keep that pattern. So a row is stored as one *run*, which holds the
root's column first and the diagonal last, and needs no column indices.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._kernels.csr import Indices, SparseDD
from .._kernels.lanes import zeros
from .._kernels.runs import ALIGNMENT, CHAIN_END, LENGTH, PARENT, START
from .._runtime.jit import Floats, InIndex, Integers, Mask, OutIndex, OutInts2, kernel
from .._runtime.lazy import cached_property
from .structure import postorder


@dataclass(frozen=True)
class Tree:
    """A forest on some of G's columns. Its n nodes are numbered in postorder."""

    order: Indices  # The column that each node stands for.
    nodes: Integers  # The fields that `_kernels.runs` describes.
    width: int  # The number of G's columns.

    @classmethod
    def of(cls, G: SparseDD, order: Integers | Indices) -> Self:
        """Return the tree for eliminating these columns of a symmetric G, in this order."""
        order, n = order.astype(np.uint32), len(order)
        places, parent = np.full(G.width, n, np.uint32), np.arange(n, dtype=np.uint32)
        places[order] = np.arange(n)
        _find_parents(G.starts, G.columns, order, places, parent, parent.copy())
        numbers, _ = postorder(parent)
        parents = np.where(parent == np.arange(n), np.uint32(n), numbers[parent])
        was = numbers.argsort()
        return cls.from_parents(order[was], parents[was], G.width)

    @classmethod
    def from_parents(cls, order: Indices, parents: Indices, width: int) -> Self:
        nodes = np.empty((len(order) + 1, 4), np.int64)
        _lay_out(parents, nodes)
        return cls(order, nodes, width)

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def places(self) -> Indices:
        """The node of each of G's columns, or n if it has none."""
        places = np.full(self.width, len(self), np.uint32)
        places[self.order] = np.arange(len(self))
        return places

    @property
    def parents(self) -> Indices:
        return self.nodes[:-1, PARENT].astype(np.uint32)

    @property
    def lengths(self) -> Integers:
        """The entries in each run: the node's ancestors, and itself."""
        return self.nodes[:-1, LENGTH]

    @cached_property
    def height(self) -> int:
        """The entries in the longest run."""
        return int(self.lengths.max(initial=0))

    @property
    def size(self) -> int:
        """The doubles that hold a triangle. Kernels may read one vector past the last run."""
        return int(self.nodes[-1, START]) + ALIGNMENT

    @cached_property
    def diagonal(self) -> Integers:
        """Where each run ends, with its diagonal entry."""
        return self.nodes[:-1, START] + self.lengths - 1

    def is_entry(self) -> Mask:
        """Mark the doubles of a triangle that are not padding."""
        lengths = self.nodes[:, LENGTH]
        padding = np.diff(self.nodes[:, START], append=self.size) - lengths
        return np.tile([True, False], len(lengths)).repeat(
            np.column_stack([lengths, padding]).ravel()
        )

    def stack(self) -> Floats:
        """Return a kernel's work space: a double-double zero for each depth."""
        return zeros(2, self.height + ALIGNMENT)

    @cached_property
    def work(self) -> Floats:
        """The multiply-adds of a product of triangles, in the rows before each one and in all."""
        return np.concatenate([[0.0], np.cumsum(self.lengths * (self.lengths + 1.0) / 2)])


@kernel
def _find_parents(
    starts: InIndex,
    columns: InIndex,
    order: InIndex,
    places: InIndex,
    parent: OutIndex,
    ancestor: OutIndex,
) -> None:
    """Find the tree by Liu's method. Each node comes as a root, its own parent and ancestor.

    `structure.count` finds the tree too, but it visits every entry of L. This takes about the time
    of reading G, so that a triangle too large for memory is measured and refused at once.
    """
    for i in range(len(order)):
        for p in range(np.uint64(starts[order[i]]), np.uint64(starts[order[i] + 1])):
            j = places[columns[p]]
            while j < i:  # Climb to the root of j's tree so far, and shorten the way for next time.
                above, ancestor[j] = ancestor[j], i
                if above == j:
                    parent[j] = i
                    break
                j = above


@kernel
def _lay_out(parents: InIndex, nodes: OutInts2) -> None:
    n, start = len(parents), 0
    nodes[n, PARENT], nodes[n, LENGTH], nodes[n, CHAIN_END] = n, 0, n
    for j in range(n - 1, -1, -1):
        nodes[j, PARENT], nodes[j, LENGTH] = parents[j], nodes[parents[j], LENGTH] + 1
        nodes[j, CHAIN_END] = nodes[j + 1, CHAIN_END] if parents[j] == j + 1 else j + 1
    for j in range(n + 1):
        nodes[j, START] = start
        start += (nodes[j, LENGTH] + ALIGNMENT - 1) // ALIGNMENT * ALIGNMENT
