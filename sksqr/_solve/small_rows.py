"""Check null vectors against rows that are far smaller than the others.

The rank test weighs each combination of columns against those columns' norms, and so overlooks
what only such rows tell apart.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import cast

import numpy as np

from .._kernels.loading import COUNT
from .._kernels.powers import ldexp
from .._rows import Chunked, Source
from .._rows.blocks import Block
from .._rows.local import LocalRows
from .._rows.moments import Statistics, clipped, exponents_of, largest_entries
from .._rows.reader import Reader
from .._rows.sparse_moments import entries_of
from .._runtime import threads
from .._runtime.jit import Floats, In1, InIndex, Integers, Out1, kernel
from .null_space import NullSpace
from .problem import Problem

_MARGIN = 100  # Times tol, by which rows must contradict a null vector.
_EVEN = 100  # Weights or entries within this factor of their mean hide nothing.


def has_light_rows(statistics: Statistics, tol: float) -> bool:
    """Whether the weights alone can put a row below the rank test's resolution."""
    least, total = statistics.least_weight, statistics.total_weight
    return _is_uneven(statistics) and 0 < math.sqrt(least) < _MARGIN * tol * math.sqrt(total)


def _is_uneven(statistics: Statistics) -> bool:
    return statistics.least_weight * statistics.n_rows * _EVEN <= statistics.total_weight


def is_contradicted(null: NullSpace, problem: Problem, statistics: Statistics) -> bool:
    """Whether rows too small for the rank test show that these vectors are not null.

    A random sum of them takes the test again, with every row at the same size and weight. Without
    the rows, light weights alone are taken for a contradiction.
    """
    gram, rows = problem.gram, problem.rows
    if not len(null) or not len(chosen := np.flatnonzero(null.growths)):
        return False
    is_light = has_light_rows(statistics, null.tol)
    if rows is None:
        return is_light
    if gram.ones and not _is_uneven(statistics):
        # No row is small in a vector that has the ones. In the sum it would hide the other vectors.
        chosen = chosen[~null.uses_first[chosen]]
    if not len(chosen):
        return False
    largest = largest_entries(statistics.survey)[: gram.width]
    counts = statistics.survey[COUNT, : gram.width]
    largest[: gram.ones] = 1.0
    # Dummies, whose entries are all of one size, need no look at the rows.
    is_flat = np.square(ldexp(largest, -gram.exponents) * np.sqrt(counts)) <= 1.001 * gram.norms**2
    if not is_light and is_flat[null.vectors.columns].all():
        return False

    exponents = clipped(exponents_of(largest))
    v = null.take(chosen).random_sum()
    units = exponents - gram.exponents
    v = ldexp(v, units - (exponents_of(v) + units)[v != 0].max())  # The largest is about 1.
    most_rows = np.minimum(counts / statistics.least_weight, gram.n_rows)
    most_rows[: gram.ones] = gram.n_rows
    limit = _MARGIN * null.tol * math.sqrt(np.square(v) @ most_rows)
    squares, n_touched, n_against = _sum(rows, functools.partial(_agreement, v, limit), exponents)
    # One row of rounding noise in centred columns contradicts v too, but is small only in those.
    return bool(squares > limit**2 or 2 * n_against >= n_touched > 0)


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
