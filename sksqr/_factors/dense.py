"""Factor a dense Gram matrix by the paper's method, so that G⁻ = T·Tᵀ."""

import numpy as np

from .._cholesky_qr.dense import DenseTriangles, embedded
from .._cholesky_qr.driver import shifted_cholesky_qr
from .._cholesky_qr.rank import independent_columns
from .._cholesky_qr.shift import sizes_of
from .._kernels.dd import DD
from .._rows import Source
from .._rows.gram import dense_gram
from .._rows.moments import Moments
from .._runtime.jit import Integers
from .._solve.explicit import ExplicitFactor, bound_for_T
from .._solve.factor import Factor, amplification_of
from .._solve.null_space import NullSpace
from .._solve.options import Options
from .._solve.problem import Problem
from .._solve.rank_rule import by_rank_rule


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
) -> ExplicitFactor:
    """Return the factor T·Tᵀ. The transformer needs no null vectors, so it has none yet."""
    is_kept = np.zeros(problem.gram.width, np.bool_)
    is_kept[kept] = True
    amplification = amplification_of(problem, T)
    return ExplicitFactor(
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
