"""The paper's method with a sparse R: order and count, find the rank, then run the passes."""

from dataclasses import replace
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
from .._solve.explicit import ExplicitFactor, rate_for_T
from .._solve.options import Options
from .._solve.problem import Problem
from .._solve.refinement import ErrorBound
from .._sparse.ordering import minimum_degree
from .._sparse.structure import count_affordable
from .._sparse.tree import Tree
from .._sparse.tree_inverse import TreeInverse
from .elimination.factor import by_elimination

_PATIENCE = 30  # The passes cost far more than elimination does, so a long search pays.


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


def by_tree(counted: Counted, rows: Source | None, options: Options) -> ExplicitFactor:
    """Factor a sparse G by the paper's method. Elimination gives the rank and the null vectors."""
    (moments, gram, tree), log = counted, options.log
    first = by_elimination(gram, count_affordable(gram.G, tree.order), moments, rows, options)
    kept, null, is_in_order = first.kept, first.null, first.is_in_order
    del first  # The passes need the room that its L takes.
    if not kept.all():
        tree = Tree.of(gram.G, tree.order[kept[tree.order]])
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
    return ExplicitFactor(
        gram=gram,
        leading=inverse,
        T=DD.zeros(gram.width, 0),
        kept=kept,
        null=null,
        amplification=amplification,
        bound=ErrorBound(np.sqrt(inverse.diagonal().hi), rate_for_T(problem, amplification)),
        is_in_order=is_in_order,
        shift=shift,
        n_passes=n_passes,
    )
