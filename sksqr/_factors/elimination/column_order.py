"""Make a sparse factor drop the columns that come last in the caller's order, for a basic solution.

Elimination drops those that come last in its own order. Its null vectors tell which columns to
exclude instead. The tests named here are in tests/solve/test_callers_order.py.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._kernels.echelon import PivotRule
from ..._runtime.jit import Integers
from ..._runtime.log import Log
from ..._solve.factor import Factor
from ..._solve.null_space import NullSpace

_MOST_TRIES = 5  # Each costs two factorisations.
_TOLERABLE_AMPLIFICATION = 1e11  # From keeping the caller's columns, where others would do better.


def in_callers_order(
    first: Factor, factor_without: Callable[[Integers], Factor], log: Log
) -> Factor:
    """Return a factor without the columns that a sweep in the caller's order drops.

    If that order keeps columns so nearly dependent that rank or digits are lost, the elimination's
    choice stands: see `test_an_order_that_would_lose_rank_or_digits_gives_way`. The result keeps
    the first factor's null vectors, which are often far sparser than its own would be.
    """

    def without(columns: Integers) -> Factor:
        is_same = len(columns) == len(first.null) and not first.kept[columns].any()
        if is_same and not first.T.hi[columns].any():
            return replace(first, null=NullSpace.empty(first.gram))
        log.say("factoring again, without the columns to drop")
        return factor_without(columns)

    if (swept := _swept(first, without, log)) is not None:
        return replace(swept, null=first.null, is_in_order=True)
    null, excluded = first.null, first.null.any_but_the_first()
    while len((factor := without(excluded)).null):  # Rarely, the rank depends on the choice.
        excluded = np.append(excluded, factor.null.any_but_the_first())
        null = (null + factor.null).rebased(PivotRule(null.by_size(excluded)))
    return replace(factor, null=null, is_in_order=True)


def _swept(first: Factor, without: Callable[[Integers], Factor], log: Log) -> Factor | None:
    """Find that factor, or give None.

    A factor without some columns can find others dependent. Those are then excluded first, and the
    rest tested again: see `test_when_the_second_factor_finds_more_dependent_columns`.
    """
    null, settled = first.null, first.null.free[:0]
    most = max(_TOLERABLE_AMPLIFICATION, 1e3 * first.amplification)
    for _ in range(_MOST_TRIES):
        factor = without(np.append(settled, null.last_columns(log)))
        if not len(factor.null):
            is_sound = factor.rank == first.rank and factor.amplification <= most
            return factor if is_sound else None
        settled = np.append(settled, factor.null.last_columns(log))
        null = without(settled).null
    return None
