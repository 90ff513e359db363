"""Factor a sparse Gram matrix by Cholesky's method, and settle the columns left in doubt."""

from dataclasses import replace
from functools import partial

from ..._kernels.csr import SparseDD
from ..._rows import Source
from ..._rows.gram import Gram
from ..._rows.moments import Statistics
from ..._runtime.jit import Integers
from ..._solve import null_vectors
from ..._solve.columns import NO_COLUMNS
from ..._solve.explicit import ExplicitFactor
from ..._solve.factor import Factor
from ..._solve.options import Options
from ..._solve.problem import Problem
from ..._solve.rank_rule import by_rank_rule
from ..._sparse.structure import Counts
from . import column_order, deferred_columns
from .sweep import eliminate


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
) -> ExplicitFactor:
    """Factor a sparse G without some columns, and take the others' numbers as they are stored."""
    found = eliminate(problem, counts, excluded, options.log)
    factor = found.factor if found.is_clear else deferred_columns.settled(found, options)
    null = null_vectors.refined_if_needed(factor, problem)
    return factor if null is factor.null else replace(factor, null=null)
