"""Two ways in which the rank test is misled by the scale of the data, found from the rows.

The test weighs each combination of columns against those columns' norms. That overlooks rows far
smaller than the others, and it understates the rounding of a column that has been centred.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from .._kernels.loading import COUNT, GREATEST, LEAST
from .._kernels.powers import ldexp
from .._rows import Chunked, Source
from .._rows.blocks import Block
from .._rows.local import LocalRows
from .._rows.moments import Statistics, clipped, exponents_of, largest_entries
from .._rows.reader import Reader
from .._rows.sparse_moments import entries_of
from .._runtime import threads
from .._runtime.jit import Floats, In1, InIndex, Integers, Out1, kernel
from .factor import Factor

_MARGIN = 100  # Times tol, by which rows must contradict a null vector.
_EVEN = 100  # Weights or entries within this factor of their mean hide nothing.
# Centring can raise the rounding this many times above tol, with an offset of a hundred thousand
# spreads. Up to the second, of ten million, the columns' means must bear that out.
_USUALLY_HIDDEN, _MOST_HIDDEN = 1e3, 1e5
_NEVER_ROUNDING = 1e-4  # A larger ‖X·v‖ / ‖D·v‖ is ordinary, whatever the precision.
_GAP = 1e3  # Rounding lies this far below the other columns' ratios. A graded basis has no gap.
_INVOLVED = 1e-3  # The share of a combination from which a column is named as a part of it.


class HiddenDependence(NamedTuple):
    columns: Integers  # Those of A that are involved.
    tol: float  # One that drops them.
    n_dependent: int  # By how much that lowers the rank.


def has_light_rows(statistics: Statistics, tol: float) -> bool:
    """Whether the weights alone can put a row below the rank test's resolution."""
    least, total = statistics.least_weight, statistics.total_weight
    return _is_uneven(statistics) and 0 < math.sqrt(least) < _MARGIN * tol * math.sqrt(total)


def _is_uneven(statistics: Statistics) -> bool:
    return statistics.least_weight * statistics.n_rows * _EVEN <= statistics.total_weight


def contradicted_columns(factor: Factor, rows: Source | None, statistics: Statistics) -> Integers:
    """Return the dropped columns, if rows too small for the rank test tell them from the others.

    A random null vector takes the test again, with every row at the same size and weight. Without
    the rows, light weights alone are taken for a contradiction.
    """
    gram, null, none = factor.gram, factor.null, np.empty(0, np.int64)
    if not len(null) or not len(chosen := np.flatnonzero(null.growths)):
        return none
    is_light = has_light_rows(statistics, gram.tol)
    if rows is None:
        return null.free[chosen] if is_light else none
    if gram.ones and not _is_uneven(statistics):
        # No row is small in a vector that has the ones. In the sum it would hide the other vectors.
        has_ones = null.vectors.row_sums(1.0 * (null.vectors.columns == 0)) > 0
        if not len(chosen := chosen[~has_ones[chosen]]):
            return none
    largest = largest_entries(statistics.survey)[: gram.width]
    counts = statistics.survey[COUNT, : gram.width]
    largest[: gram.ones] = 1.0
    # Dummies, whose entries are all of one size, need no look at the rows.
    is_flat = np.square(ldexp(largest, -gram.exponents) * np.sqrt(counts)) <= 1.001 * gram.norms**2
    if not is_light and is_flat[null.vectors.columns].all():
        return none

    exponents = clipped(exponents_of(largest))
    v = null.take(chosen).random_sum()
    units = exponents - gram.exponents
    v = ldexp(v, units - (exponents_of(v) + units)[v != 0].max())  # The largest is about 1.
    most_rows = np.minimum(counts / statistics.least_weight, gram.n_rows)
    most_rows[: gram.ones] = gram.n_rows
    limit = _MARGIN * gram.tol * math.sqrt(np.square(v) @ most_rows)
    squares, n_touched, n_against = _sum(rows, functools.partial(_agreement, v, limit), exponents)
    # One row of rounding noise in centred columns contradicts v too, but is small only in those.
    return null.free[chosen] if squares > limit**2 or 2 * n_against >= n_touched > 0 else none


def _agreement(v: Floats, limit: float, block: Block) -> Floats:
    """Return Σ(a·v)² for rows of size 1, and count those that v touches and that contradict it."""
    A, found = entries_of(block), np.zeros(3)
    _add_agreement(A.starts, A.columns, A.hi, v, limit, found)
    return found


@kernel
def _add_agreement(
    starts: InIndex, columns: InIndex, values: In1, v: In1, limit: float, found: Out1
) -> None:
    for i in range(len(starts) - 1):
        product = size = touched_size = 0.0
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            product, size = product + values[p] * v[columns[p]], size + abs(values[p])
            touched_size += abs(values[p]) if v[columns[p]] else 0.0
        if touched_size:
            found[0] += (product / size) ** 2
            found[1] += 1
            found[2] += abs(product) / touched_size > limit


def hidden_dependence(
    factor: Factor, rows: Source | None, statistics: Statistics
) -> HiddenDependence | None:
    """Find kept columns that are dependent up to a rounding that centring has magnified.

    They are much closer to dependent than any others, and one of them has a mean of zero, or all
    run from 0 to 1. Such columns always lie in T.
    """
    gram, T = factor.gram, factor.T.hi
    least = 1 / min(_MOST_HIDDEN * gram.tol, _NEVER_ROUNDING)
    if rows is None or factor.amplification < least:
        return None
    amplifications = gram.growths(T)
    if not (is_suspect := amplifications > least).any():
        return None
    least = amplifications[is_suspect].min()
    if _GAP * amplifications.max(where=~is_suspect, initial=1.0) > least:
        return None
    shares = np.abs(T[:, is_suspect]) * gram.norms[:, None] / amplifications[is_suspect]
    columns = gram.ones + np.flatnonzero(shares[gram.features].max(axis=1) > _INVOLVED)

    exponents = clipped(exponents_of(largest_entries(statistics.survey)))
    means = _sum(rows, _column_sums, exponents)[columns] / gram.n_rows
    lowest, highest, counts = statistics.survey[[LEAST, GREATEST, COUNT]][:, columns]
    has_zeros = counts < statistics.total_weight - statistics.least_weight / 2
    is_from_0_to_1 = has_zeros & (lowest >= 0) & np.isclose(highest, 1)
    is_centred = np.abs(means) < 10 * min(_MOST_HIDDEN * gram.tol, _NEVER_ROUNDING)
    if not (is_centred.any() or is_from_0_to_1.all()):
        return None
    # What is left of a mean is the rounding of the offset, and so shows how large that was.
    shown = _MARGIN * np.abs(means).max(where=is_centred, initial=0.0)
    if 1 / least > max(_USUALLY_HIDDEN * gram.tol, shown):
        return None
    tol = 10.0 ** math.ceil(math.log10(3 / least))
    return HiddenDependence(columns, tol, int(np.count_nonzero(is_suspect)))


def _column_sums(block: Block) -> Floats:
    return np.asarray(block.matrix().sum(axis=0))


def _sum(rows: Source, of_block: Callable[[Block], Floats], exponents: Integers) -> Floats:
    """Add up a function of the blocks of [1, X], in which every positive weight counts as 1."""
    if not isinstance(rows, LocalRows):
        each = functools.partial(_sum, of_block=of_block, exponents=exponents)
        return np.asarray(cast(Chunked, rows).sum(each, operator.add))
    own = rows.reader
    reader = Reader(own.X, None, None if own.weights is None else np.sign(own.weights), own.ones)
    return reader.fold(
        lambda span: sum((of_block(block) for _, block in span.blocks()), np.zeros(())),
        exponents,
        threads.thread_count(4 * reader.entries),
    )[0]
