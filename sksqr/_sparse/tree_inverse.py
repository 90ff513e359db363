"""The inverse of G from the paper's sparse R⁻¹, with the methods of `definite.SparseInverse`."""

from dataclasses import dataclass

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._runtime.lazy import cached_property
from .._runtime.log import SILENT
from .elimination import probes
from .product import in_batches
from .triangle import TreeTriangle

_LARGEST_DEFECT = 1e-14  # The passes leave less than this in any entry of TᵀGT − I.


@dataclass(frozen=True)
class TreeInverse:
    """T·Tᵀ, the inverse of G over the tree's columns."""

    triangle: TreeTriangle  # T = R⁻¹
    G: SparseDD

    @property
    def work(self) -> float:
        return 2.0 * self.triangle.tree.size

    @property
    def samples(self) -> DD:
        order, randoms = self.triangle.tree.order, probes(self.G.width) / 2
        Z = DD.zeros(*randoms.shape)
        Z[order] = self.triangle.times(DD.of(randoms[order]))
        return Z

    def solve(self, B: DD) -> DD:
        tree = self.triangle.tree
        Z = DD.zeros(*B.shape)
        Z[tree.order] = self.triangle.times(self.triangle.times(B[tree.order], transposed=True))
        return Z

    def diagonal(self) -> DD:
        diagonal = np.zeros(self.G.width)
        diagonal[self.triangle.tree.order] = self.triangle.row_squares()
        return DD.of(diagonal)

    def quadratic_forms(self, A: SparseDD) -> DD:
        forms = DD.zeros(A.height)
        for rows, Q in in_batches(A, self._polished):
            entries = Q.values
            terms = (entries * entries).parts
            sums = SparseDD(Q.starts, np.zeros_like(Q.columns), terms[0], terms[1], 1)
            forms[rows] = sums.times(DD.of(np.ones((1, 1))))[:, 0]
        return forms

    @cached_property
    def _polished(self) -> TreeTriangle:
        """T after a Newton step, so that 1 − h keeps its digits for a leverage h near 1.

        If TᵀGT = I + E, the step is T ← T·(I − F), with F upper triangular and F + Fᵀ = E.
        """
        T = TreeTriangle(self.triangle.tree, self.triangle.parts.copy())
        H, diagonal = T.transposed_times(T.after(self.G, SILENT), True, SILENT), T.tree.diagonal
        F = H.parts[0]
        F[diagonal] = ((F[diagonal] - 1.0) + H.parts[1, diagonal]) / 2
        F[np.abs(F) > _LARGEST_DEFECT] = 0.0  # That is G's noise in a hard column, not T's error.
        T.multiply_by_one_plus(TreeTriangle(T.tree, -F[None]), False, SILENT)
        return T
