"""The paper's method with a sparse R: order and count, find the rank, then run the passes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._cholesky_qr.driver import shifted_cholesky_qr
from .._cholesky_qr.shift import sizes_of
from .._cholesky_qr.tree import BYTES_PER_ENTRY, TreeTriangles
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.runs import ALIGNMENT
from .._rows import Source
from .._rows.gram import AnyMoments, Gram, sparse_gram
from .._rows.sparse_moments import SparseMoments
from .._runtime import memory
from .._runtime.lazy import cached_property
from .._runtime.log import SILENT
from .._sparse.ordering import minimum_degree
from .._sparse.product import in_batches
from .._sparse.structure import count_affordable
from .._sparse.tree import Tree
from .._sparse.triangle import TreeTriangle
from .direct import by_elimination
from .factor import Factor, orthonormal_bound
from .options import Options
from .problem import Problem

_PATIENCE = 30  # The passes cost far more than elimination does, so a long search pays.
_LARGEST_DEFECT = 1e-14  # The passes leave less than this in any entry of TᵀGT − I.


class Counted(NamedTuple):
    """A Gram matrix and the tree of all its columns, which bounds that of the kept ones."""

    moments: AnyMoments
    gram: Gram[SparseDD]
    tree: Tree

    @property
    def greatest_rank(self) -> int:
        gram = self.gram
        return gram.width if gram.penalty.any() else min(gram.width, gram.n_rows)

    @property
    def entries(self) -> float:
        """A bound on the entries of T. It has at most `greatest_rank` rows and columns."""
        rank = self.greatest_rank
        return float(np.sort(self.tree.lengths)[-rank:].clip(0, rank).sum())


def tree_gram(moments: AnyMoments, options: Options) -> Gram[SparseDD]:
    """Return the whole Gram matrix, with sorted rows and without its zeros.

    Its pattern, and so the order, then depends neither on X's layout nor on the batches.
    """
    moments = SparseMoments.of(moments).folded()
    upper = moments.upper.where(moments.upper.hi != 0).sorted()
    return sparse_gram(replace(moments, upper=upper), options.alpha, options.tol)


def count_tree(moments: AnyMoments, options: Options) -> Counted:
    """Choose an order that keeps the tree shallow. This takes no arithmetic on G's values."""
    gram = tree_gram(moments, options)
    order = minimum_degree(gram.G, _PATIENCE, options.log, shallow=True).order
    return Counted(moments, gram, Tree.of(gram.G, order))


def require_room(counted: Counted, way_out: str) -> None:
    """Refuse the passes unless their triangles will fit in memory."""
    memory.require(
        BYTES_PER_ENTRY * (counted.entries + ALIGNMENT * counted.greatest_rank),
        f"X's columns meet so many others that the inverse of its sparse R has up to "
        f"{counted.entries:,.0f} entries, and computing it",
        way_out,
    )


def by_tree(counted: Counted, rows: Source | None, options: Options) -> Factor:
    """Factor a sparse G by the paper's method. Elimination gives the rank and the null vectors."""
    (moments, gram, tree), log = counted, options.log
    factor = by_elimination(gram, count_affordable(gram.G, tree.order), rows, options)
    factor = replace(factor, leading=None, T=DD.zeros(gram.width, 0))
    if factor.rank < gram.width:
        tree = Tree.of(gram.G, tree.order[factor.kept[tree.order]])
    log.say(
        f"R⁻¹ has {tree.lengths.sum():.1e} entries, and each of the passes' products takes "
        f"{tree.work[-1]:.1e} multiply-adds"
    )
    problem = Problem(gram, rows)
    T, shift, n_passes = shifted_cholesky_qr(
        TreeTriangles(gram, tree, log),
        problem.times_by_rows,
        options.shift,
        sizes_of(gram, moments),
        log,
    )
    inverse = TreeInverse(T, gram.G)
    amplification = float(T.column_squares(gram.norms[tree.order] ** 2).max(initial=0.0)) ** 0.5
    bound = orthonormal_bound(problem, np.sqrt(inverse.diagonal().hi), amplification)
    return replace(
        factor,
        method="shifted_cholesky",
        leading=inverse,
        bound=bound,
        shift=shift,
        n_passes=n_passes,
    )


@dataclass(frozen=True)
class TreeInverse:
    """T·Tᵀ, the inverse of G over the tree's columns. See `factor.ExactInverse`."""

    T: TreeTriangle
    G: SparseDD

    @property
    def work(self) -> float:
        return 2.0 * self.T.tree.size

    def solve(self, B: DD) -> DD:
        tree = self.T.tree
        Z = DD.zeros(*B.shape)
        Z[tree.order] = self.T.times(self.T.times(B[tree.order], transposed=True))
        return Z

    def diagonal(self) -> DD:
        diagonal = np.zeros(self.G.width)
        diagonal[self.T.tree.order] = self.T.row_squares()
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
        T = TreeTriangle(self.T.tree, self.T.parts.copy())
        H, diagonal = T.transposed_times(T.after(self.G, SILENT), True, SILENT), T.tree.diagonal
        F = H.parts[0]
        F[diagonal] = ((F[diagonal] - 1.0) + H.parts[1, diagonal]) / 2
        F[np.abs(F) > _LARGEST_DEFECT] = 0.0  # That is G's noise in a hard column, not T's error.
        T.multiply_by_one_plus(TreeTriangle(T.tree, -F[None]), False, SILENT)
        return T
