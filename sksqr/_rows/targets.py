"""Many targets, read beside [1, X]. As more of its columns they would cost their square."""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._kernels.dd import DD, as_slice, dots
from .._kernels.loading import empty_survey
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .blocks import DenseBlock, Operand, weighted
from .moments import merge_surveys, powers_of_two
from .reader import Reader
from .routes import for_compensated

# Up to this many targets are faster as columns of the same block.
FEW_TARGETS = 8
# Targets go in groups. A group's products with all columns should be about this many entries.
_GROUP_ENTRIES, _LEAST_GROUP, _LARGEST_GROUP = 2**17, 16, 256
# A sum of many equal terms drifts, so a sum over y itself restarts after this many rows.
_ROWS_PER_SUM = 512


class TargetSums(NamedTuple):
    cross: DD  # [1, X]ᵀ·diag(weights)·r
    squares: DD  # Σ weights·r²
    survey: Floats  # Of y.

    def plus(self, other: "TargetSums") -> "TargetSums":
        survey = merge_surveys(self.survey, other.survey)
        return TargetSums(self.cross + other.cross, self.squares + other.squares, survey)


def sum_targets(
    design: Reader, y: Floats, targets: Integers, exponents: Integers, Z: DD | None = None
) -> TargetSums:
    """Sum up r = y[:, targets] − [1, X]·Z, with column j of [1, X, y] over 2**exponents[j]."""
    n, scale = design.width, powers_of_two(-exponents)
    size = min(max(_GROUP_ENTRIES // n, _LEAST_GROUP), _LARGEST_GROUP)
    groups = [slice(first, first + size) for first in range(0, len(targets), size)]

    def sweep(task: tuple[slice, range]) -> TargetSums:
        group, span = task
        some = targets[group]
        columns, y_scale = as_slice(some), scale[n + some]
        operand = None if Z is None else Operand(Z[:, group])

        def of_block(rows: slice) -> TargetSums:
            block = for_compensated(design.block(rows, scale[:n], empty_survey(n)), len(some))
            weights = None if design.weights is None else design.weights[rows]
            reader, survey = Reader(y[rows, columns], None, weights), empty_survey(len(some))
            Y = reader.block(slice(0, reader.n_rows), y_scale, survey)
            assert isinstance(Y, DenseBlock)
            r = (
                Y.values[None]
                if operand is None
                else (DD.of(Y.values) - block.times(operand)).parts
            )
            wr = weighted(r, Y.weights)
            return TargetSums(block.transposed_times(wr), dots(r, wr), survey)

        slices = design.slices(span, len(some), _ROWS_PER_SUM if Z is None else len(span))
        return _sum_in_pairs(map(of_block, slices if span else [slice(0, 0)]))

    count = threads.thread_count(4 * design.entries * len(targets))
    spans = design.spans(-(-count // len(groups)))
    sums = threads.run(sweep, list(itertools.product(groups, spans)), count)
    totals = [_sum_in_pairs(sums[i : i + len(spans)]) for i in range(0, len(sums), len(spans))]
    return TargetSums(
        DD(np.concatenate([total.cross.parts for total in totals], axis=2)),
        DD(np.hstack([total.squares.parts for total in totals])),
        np.hstack([total.survey for total in totals]),
    )


def _sum_in_pairs(terms: Iterable[TargetSums]) -> TargetSums:
    """Add up in a binary tree, so that the drift grows only as the logarithm of the count."""
    pending: list[TargetSums] = []
    for count, term in enumerate(terms, 1):
        pending.append(term)
        for _ in range((count & -count).bit_length() - 1):
            pending.append(pending.pop().plus(pending.pop()))
    return functools.reduce(TargetSums.plus, reversed(pending))
