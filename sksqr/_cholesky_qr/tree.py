"""The driver's arithmetic on the elimination tree of a sparse Gram matrix.

G's upper triangle, its Cholesky factor, T and TᵀGT all lie in the tree's pattern, shift included.
So a pass costs about Σ depth² multiply-adds, however many columns there are.
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.lanes import WIDTH
from .._kernels.product import negligible
from .._rows.gram import Gram, LinearMap
from .._runtime.jit import Floats, Integers
from .._runtime.log import Log
from .._sparse.tree import Tree
from .._sparse.triangle import TreeTriangle
from .dense import embedded

# At the peak there are four double-double triangles: T, G·T, and TᵀGT before and after mending.
BYTES_PER_ENTRY = 64
_BATCH_ENTRIES = 2**22  # Of the dense columns that one pass over the rows multiplies.


@dataclass(frozen=True)
class TreeTriangles:
    """See `driver.Triangles`. A column of ones is a column like any other here."""

    gram: Gram[SparseDD]
    tree: Tree
    log: Log

    @property
    def columns(self) -> Integers:
        return self.tree.order.astype(np.int64)

    def first_inverse(self, shifts: Floats) -> tuple[TreeTriangle, TreeTriangle] | None:
        if (Y := TreeTriangle.upper(self.tree, self.gram.G).cholesky(shifts, self.log)) is None:
            return None
        T = Y.inverse(self.log).extended()
        return T, T.rounded()

    def gram_of_product(self, T: TreeTriangle, shortest: float) -> TreeTriangle:
        GT = T.after(self.gram.G, self.log)
        # Above its diagonal G·T is small, if T is nearly right. Plain doubles then suffice.
        above = GT.squares_above(np.ones(len(self.tree))).max(initial=0.0) ** 0.5
        is_small = T.largest_column() * above < shortest * negligible(len(self.tree))
        return T.transposed_times(GT, not is_small, self.log)

    def mended(
        self, H: TreeTriangle, T: TreeTriangle, hard: Integers, by_rows: LinearMap
    ) -> TreeTriangle:
        """Take G·T from the rows, at every depth down to the deepest hard column.

        Columns of equal depth belong to separate rows of A, so one vector serves for all of them.
        """
        GT, width = T.after(self.gram.G, self.log), self.gram.width
        deepest, step = int(self.tree.lengths[hard].max()), max(WIDTH, _BATCH_ENTRIES // width)
        for first in range(0, deepest, step):
            depths = range(first, min(first + step, deepest))
            V = embedded(T.at_depths(depths), self.columns, width)
            GT.set_depths(depths, by_rows(V)[self.columns])
        return T.transposed_times(GT, True, self.log)

    def divided(
        self, T: TreeTriangle, H: TreeTriangle, shifts: Floats
    ) -> tuple[TreeTriangle, TreeTriangle] | None:
        if (Z := H.cholesky(shifts, self.log)) is None:
            return None
        Z_inverse = Z.inverse(self.log)
        del Z
        E = Z_inverse.less_identity()
        is_small = T.largest_column() * E.largest_column() < negligible(len(self.tree))
        T.multiply_by_one_plus(E, not is_small, self.log)
        return T, Z_inverse

    def rounded(self, T: TreeTriangle) -> TreeTriangle:
        return T.rounded()

    def diagonal(self, H: TreeTriangle) -> Floats:
        return H.diagonal()

    def column_squares(self, H: TreeTriangle, weights: Floats) -> Floats:
        return H.column_squares(weights)
