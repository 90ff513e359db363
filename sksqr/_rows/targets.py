"""Many targets, read beside [1, X]. As more of its columns they would cost their square."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._kernels.dd import DD, as_slice, dots
from .._kernels.loading import empty_survey
from .._kernels.powers import powers_of_two
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .blocks import Block, DenseBlock, Operand, weighted
from .moments import merge_surveys
from .reader import Reader, Span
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

    def of_group(group: slice) -> TargetSums:
        some = targets[group]
        columns, y_scale = as_slice(some), scale[n + some]
        operand = None if Z is None else Operand(Z[:, group])

        def of_block(rows: slice, block: Block) -> TargetSums:
            block = for_compensated(block, len(some))
            weights = None if design.weights is None else design.weights[rows]
            reader, survey = Reader(y[rows, columns], None, weights), empty_survey(len(some))
            Y = reader.block(slice(0, reader.n_rows), y_scale, survey)
            assert isinstance(Y, DenseBlock)
            r = Y.values[None]
            if operand is not None:
                r = (DD.of(Y.values) - block.times(operand)).parts
            wr = weighted(r, Y.weights)
            return TargetSums(block.transposed_times(wr), dots(r, wr), survey)

        def of_span(span: Span) -> TargetSums:
            if not span.rows:
                return of_block(slice(0, 0), span.whole())
            blocks = span.blocks(len(some), _ROWS_PER_SUM if Z is None else len(span.rows))
            return _sum_in_pairs(of_block(rows, block) for rows, block in blocks)

        return design.fold(of_span, exponents, for_rows, add=TargetSums.plus)[0]

    # Threads share out the groups if there are enough of them, and otherwise each group's rows.
    count = threads.thread_count(4 * design.entries * len(targets))
    for_groups, for_rows = (count, 1) if len(groups) >= count else (1, count)
    totals = threads.run(of_group, groups, for_groups)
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
