"""The two ways to factor a Gram matrix: the paper's method, and sparse elimination."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from .._cholesky_qr.dense import DenseTriangles, embedded
from .._cholesky_qr.driver import shifted_cholesky_qr
from .._cholesky_qr.rank import independent_columns
from .._cholesky_qr.shift import sizes_of
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows import Source
from .._rows.gram import Gram, dense_gram
from .._rows.moments import Moments, Statistics
from .._rows.reader import Matrix
from .._runtime.jit import Integers
from .._sparse.structure import Counts
from .basis import DenseBasis
from .columns import NO_COLUMNS
from .elimination import EliminatedFactor, eliminate
from .explicit import ExplicitFactor, bound_for_T
from .factor import Basis, Factor, QAndR, amplification_of
from .null_space import NullSpace
from .options import Options
from .orthogonal import DenseQAndR
from .problem import Problem
from .rank_rule import by_rank_rule
from .repairs import column_order, deferred_columns, rounding


@dataclass(frozen=True, kw_only=True)
class DenseFactor(ExplicitFactor):
    """The paper's method on all the kept columns, so G⁻ = T·Tᵀ."""

    method: ClassVar[str] = "shifted_cholesky"

    leading: None = None

    def basis(self, scale: float) -> Basis:
        return DenseBasis(self, scale)

    def q_and_r(self, X: Matrix) -> QAndR:
        return DenseQAndR(X, self)


def by_cholesky_qr(moments: Moments, rows: Source | None, options: Options) -> Factor:
    """Factor a dense G by the paper's method. The caller's order decides what is dropped."""
    whole, log = Problem(dense_gram(moments, options.alpha, options.tol), rows), options.log

    def factorise(tol: float, excluded: Integers) -> Factor:
        problem = whole.with_tol(tol)
        gram = problem.gram
        kept = independent_columns(gram, lambda: whole.sketch, excluded)
        log.say("keeping {} of {} columns", len(kept) - gram.ones, moments.n_features)
        sizes = sizes_of(gram, moments, centred=gram.ones > 0)
        T, shift, n_passes = shifted_cholesky_qr(
            DenseTriangles(gram, kept), problem.times_by_rows, options.shift, sizes, log
        )
        return dense_factor(problem, embedded(T, kept, gram.width), kept, shift, n_passes)

    return by_rank_rule(factorise, whole, moments, options)


def dense_factor(
    problem: Problem, T: DD, kept: Integers, shift: float = 0.0, n_passes: int = 0
) -> DenseFactor:
    """Return the factor T·Tᵀ. The transformer needs no null vectors, so it has none yet."""
    is_kept = np.zeros(problem.gram.width, np.bool_)
    is_kept[kept] = True
    amplification = amplification_of(problem, T)
    return DenseFactor(
        gram=problem.gram,
        T=T,
        kept=is_kept,
        null=NullSpace.empty(problem.gram),
        amplification=amplification,
        bound=bound_for_T(problem, T, amplification),
        is_in_order=True,
        shift=shift,
        n_passes=n_passes,
    )


def by_elimination(
    gram: Gram[SparseDD], counts: Counts, data: Statistics, rows: Source | None, options: Options
) -> Factor:
    """Factor a sparse G in the order that was counted."""
    problem = Problem(gram, rows)
    size = counts.entries, counts.terms
    options.log.say("the sparse factor has {:.1e} entries, and takes {:.1e} multiply-adds", *size)

    def factorise(tol: float, excluded: Integers) -> Factor:
        return eliminated(problem.with_tol(tol), counts, options, excluded)

    factor = by_rank_rule(factorise, problem, data, options)
    if options.min_norm or options.drops_in_own_order:  # Least norm is the same for any choice.
        return factor
    return column_order.in_callers_order(factor, partial(factorise, factor.gram.tol), options.log)


def eliminated(
    problem: Problem, counts: Counts, options: Options, excluded: Integers = NO_COLUMNS
) -> EliminatedFactor:
    """Factor a sparse G without some columns, and take the others' numbers as they are stored."""
    found = eliminate(problem, counts, excluded, options.log)
    factor = found.factor if found.is_clear else deferred_columns.settled(found, options)
    null = rounding.refined_if_needed(factor, problem)
    return factor if null is factor.null else replace(factor, null=null)
