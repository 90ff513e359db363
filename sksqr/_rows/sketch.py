"""A sketch S·A of the rows: a few random sums of them, in double-double.

‖S·A·v‖ estimates ‖A·v‖ for any number of sparse vectors v, to within a factor 2 or 3. It resolves
about 1e-30·‖D·v‖. The Gram matrix holds the squares, and so resolves only 1e-15·‖D·v‖, which cannot
tell an exact dependence from one up to the data's rounding.
"""

import functools
import math
from typing import cast

import numpy as np

from .._kernels import csr
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._runtime import threads
from .._runtime.jit import Integers
from . import Chunked, Source
from .blocks import Block, SparseBlock
from .local import LocalRows
from .reader import Span
from .sparse_moments import entries_of

_SUMS = 8  # With this many, one estimate in a thousand is three times too low.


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
        pieces = (_of_block(block, first_row + some.start) for some, block in span.blocks(_SUMS))
        return functools.reduce(_add, pieces, SparseDD.empty(_SUMS, reader.width))

    return reader.fold(of_span, exponents, threads.thread_count(_SUMS * reader.entries), add=_add)[
        0
    ]


def _add(a: SparseDD, b: SparseDD) -> SparseDD:
    return csr.total([a, b]) if len(a.hi) else b


def _of_block(block: Block, first_row: int) -> SparseDD:
    generator = np.random.Generator(np.random.PCG64(0).advance(_SUMS * first_row))
    bound = math.sqrt(3 / _SUMS)  # The squares of a row's multiples then add up to about 1.
    multiples = generator.uniform(-bound, bound, (len(block.starts) - 1, _SUMS))
    if block.weights is not None:
        multiples *= np.sqrt(block.weights)[:, None]
    if isinstance(block, SparseBlock) and block.starts[-1] < block.width:  # Most columns are empty.
        return SparseDD.of(DD.of(multiples.T)) @ entries_of(block)
    return SparseDD.of(block.transposed_times(multiples[None]).T)
