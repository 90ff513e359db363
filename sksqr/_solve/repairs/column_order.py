"""Make a sparse factor drop the columns that come last in the caller's order, for a basic solution.

Elimination drops those that come last in its own order. Its null vectors tell which columns to
exclude instead. tests/solve/test_callers_order.py has a matrix for each step here.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._runtime.jit import Integers
from ..._runtime.log import Log
from ..factor import Factor
from ..null_space import TOLERABLE_ROUGHNESS, NullSpace

_MOST_RETESTS = 5  # Each costs a factorisation. After these, an excluded column stays excluded.
_TOLERABLE_AMPLIFICATION = 1e11  # From keeping the caller's columns, where others would do better.


def in_callers_order(
    first: Factor, factor_without: Callable[[Integers], Factor], log: Log
) -> Factor:
    """Return a factor without the columns that a sweep in the caller's order drops.

    A factor without some columns can find others dependent, and then a column that was excluded as
    a combination of these must be tested again. If the caller's order keeps columns so nearly
    dependent that rank or digits are lost, the elimination's choice stands.
    """
    factor, excluded, n_rounds = first, NullSpace.empty(first.gram), 0
    while len(factor.null):
        found, N = factor.null.in_callers_order(), excluded.vectors
        is_stale = N.over_rows(np.logical_or, np.isin(N.columns, found.free), False)
        is_stale &= n_rounds < _MOST_RETESTS
        is_left_out = (found.free == factor.null.free) & ~factor.kept[found.free]
        excluded, n_rounds = excluded[~is_stale] + found, n_rounds + 1
        if is_left_out.all() and not is_stale.any():
            break
        log.say("factoring again, without the columns to drop")
        factor = factor_without(excluded.free)
    most = max(_TOLERABLE_AMPLIFICATION, 1e3 * first.bound.amplification)
    if (
        len(excluded) > len(first.null)
        or excluded.roughness > TOLERABLE_ROUGHNESS * first.gram.tol
        or factor.bound.amplification > most
    ):
        null = first.null.keeping_first()
        if not len((again := factor_without(null.free)).null):
            factor, excluded = again, null
    return replace(factor, null=excluded, is_in_order=True)
