"""A sketch S·A of the rows: a few random sums of them, in double-double.

‖S·A·v‖ estimates ‖A·v‖ for any number of sparse vectors v, to within a factor 2 or 3. It resolves
about 1e-30·‖D·v‖. The Gram matrix holds the squares, and so resolves only 1e-15·‖D·v‖, which cannot
tell an exact dependence from one up to the data's rounding.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from .._kernels import csr, random_sums
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.lanes import zeros
from .._kernels.powers import powers_of_two
from .._kernels.random_sums import SUMS, TABLE
from .._runtime import threads
from .._runtime.jit import Floats, Integers
from . import Chunked, Source
from .blocks import Block, SparseBlock, unit_weights
from .local import LocalRows
from .moments import Statistics, needs_scaling
from .reader import Reader, Span
from .sparse_moments import SparseMoments, entries_of

Batch = TypeVar("Batch", bound=Statistics)

# A stream sketches this many rows, and as many more whenever its length doubles. That takes a few
# milliseconds, where sketching every row would make reading half as fast.
_ROWS_PER_DOUBLING = 2**12


def sketch_of(rows: Source, exponents: Integers, first_row: int = 0) -> SparseDD:
    """Return S·A for the weighted A = [1, X], with column j over 2**exponents[j].

    A row's random multiples depend only on its number, counted from `first_row`.
    """
    if not isinstance(rows, LocalRows):
        each = functools.partial(sketch_of, exponents=exponents)
        total: SparseDD = cast(Chunked, rows).sum(each, _add)
        return total
    reader = rows.reader.without_targets()

    def of_span(span: Span) -> SparseDD:
        pieces = (_of_block(block, first_row + some.start) for some, block in span.blocks())
        return functools.reduce(_add, pieces, SparseDD.empty(SUMS, reader.width))

    n_threads = threads.thread_count(SUMS * reader.entries)
    return reader.fold(of_span, exponents, n_threads, add=_add)[0]


def with_sketch(batch: Batch, rows: Source, earlier: Sequence[Statistics]) -> Batch:
    """Give the moments of a stream's next batch a sketch of its rows, or of its first ones.

    Rounding is in all of a column's rows alike, so a sample of a long stream shows it. A Dask array
    is left out, since it would be computed twice.
    """
    seen = sum(part.n_rows for part in earlier) + batch.n_rows
    done = sum(part.n_sketched for part in earlier)
    room = _ROWS_PER_DOUBLING * (seen // _ROWS_PER_DOUBLING + 1).bit_length() - done
    if not isinstance(rows, LocalRows) or not batch.n_rows or room <= 0:
        return batch
    if needs_scaling(batch.exponents):  # The caller's units would overflow or underflow.
        return batch
    reader = rows.reader
    if room < reader.n_rows:
        weights = None if reader.weights is None else reader.weights[:room]
        reader = Reader(reader.X[:room], None, weights, reader.ones)
    sketch = sketch_of(LocalRows(reader), np.zeros(batch.n_design, np.int64), done)
    return replace(batch, sketch=sketch, n_sketched=reader.n_rows)


def with_sketch_of_held_rows(moments: SparseMoments) -> SparseMoments:
    """Add a sketch to moments that hold all their rows as long ones."""
    if moments.sketch is not None or needs_scaling(moments.exponents):
        return moments
    U, n = moments.long_rows, moments.n_design
    A = replace(U.where(U.columns < n), width=n)
    A = A.scaled(powers_of_two(moments.exponents)[A.columns])
    sketch = SparseDD.of(DD.of(_multiples(0, unit_weights(A.height)).T)) @ A
    return replace(moments, sketch=sketch, n_sketched=moments.n_rows)


def _multiples(first_row: int, roots: Floats) -> Floats:
    """Return the columns of S for some rows, transposed, times the roots of their weights."""
    multiples = np.empty((len(roots), SUMS))
    random_sums.write_multiples(TABLE, first_row, roots, multiples)
    return multiples


def _add(a: SparseDD, b: SparseDD) -> SparseDD:
    return csr.total([a, b]) if len(a.hi) else b


def _of_block(block: Block, first_row: int) -> SparseDD:
    roots = unit_weights(len(block.starts) - 1) if block.weights is None else np.sqrt(block.weights)
    if not isinstance(block, SparseBlock):
        return SparseDD.of(block.transposed_times(_multiples(first_row, roots)[None]).T)
    if block.starts[-1] < block.width:  # Most columns are empty.
        return SparseDD.of(DD.of(_multiples(first_row, roots).T)) @ entries_of(block)
    sums = zeros(block.width, 2, SUMS)
    random_sums.add_sums(block.starts, block.columns, block.values, TABLE, first_row, roots, sums)
    return SparseDD.of(DD(sums.transpose(1, 2, 0)))
