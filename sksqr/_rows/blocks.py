"""A cache-sized block of rows in either layout, with the same products."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._precision import loading, plain, sparse
from .._precision.dd import DD
from .._precision.jit import Floats, Mask
from .._precision.lanes import padded
from .._precision.product import Strips, accumulate, product

# The time of a dense multiply-add as a share of a sparse one, from the benchmark's density sweep.
DENSE_COST_IN_GRAM = 0.2
DENSE_COST_IN_PRODUCT = 0.3


class GramSum:
    """The upper triangle of a Gram matrix, as blocks add to it."""

    def __init__(self, width: int) -> None:
        self.total = np.zeros((2, padded(width), padded(width)))
        self.recent = np.zeros((width, width, 2))
        self.terms = np.zeros(width, np.uint32)
        self.has_recent = False

    def finish(self) -> DD:
        if self.has_recent:
            sparse.move_rows(self.recent, self.total)
        return DD(self.total)


class Operand:
    """A right-hand factor, packed for each layout when a block first asks."""

    def __init__(self, V: DD) -> None:
        self.V = V

    @cached_property
    def strips(self) -> Strips:
        return Strips(self.V.parts)

    @cached_property
    def rows(self) -> Floats:
        height, width = self.V.shape
        rows = np.zeros((2, height, padded(width)))
        rows[:, :, :width] = self.V.parts
        return rows


@dataclass
class SparseBlock:
    starts: NDArray[np.uint32]
    columns: NDArray[np.uint32]
    values: Floats
    width: int
    weights: Floats | None

    def add_gram(self, gram: GramSum) -> None:
        weights = np.ones(len(self.starts) - 1) if self.weights is None else self.weights
        gram.has_recent = True
        sparse.add_gram(*self._arrays, weights, gram.recent, gram.terms, gram.total)

    def times(self, V: Operand) -> DD:
        return self._multiply(V, len(self.starts) - 1, transposed=False)

    def transposed_times(self, W: Operand) -> DD:
        return self._multiply(W, self.width, transposed=True)

    def plain_times(self, T: plain.Bands, out: Floats) -> None:
        plain.multiply_sparse(*self._arrays, T.values, T.depths, out)

    def row_norms(self) -> Floats:
        lengths = np.diff(self.starts)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        return np.sqrt(np.bincount(rows, self.values[: len(rows)] ** 2, len(lengths)))

    def converted(self) -> "DenseBlock":
        values = np.zeros((len(self.starts) - 1, self.width))
        loading.expand(*self._arrays, values)
        return DenseBlock(self.starts, values, self.width, self.weights)

    @property
    def _arrays(self) -> tuple[NDArray[np.uint32], NDArray[np.uint32], Floats]:
        return self.starts, self.columns, self.values

    def _multiply(self, V: Operand, height: int, *, transposed: bool) -> DD:
        out = np.zeros((2, height, V.rows.shape[2]))
        sparse.multiply(*self._arrays, transposed, V.rows, out)
        return DD(out[:, :, : V.V.shape[1]])


@dataclass
class DenseBlock:
    starts: NDArray[np.uint32]  # The row pointers that the block would have as CSR.
    values: Floats
    width: int
    weights: Floats | None

    def add_gram(self, gram: GramSum) -> None:
        left = right = Strips(self.values[None])
        if self.weights is not None:
            right = Strips(weighted(DD.of(self.values), self.weights).parts)
        accumulate(gram.total, left, right, upper=True)

    def times(self, V: Operand) -> DD:
        return DD(product(Strips(self.values.T[None]), V.strips))

    def transposed_times(self, W: Operand) -> DD:
        return DD(product(Strips(self.values[None]), W.strips))

    def plain_times(self, T: plain.Bands, out: Floats) -> None:
        plain.multiply_dense(self.values, T.values, T.depths, out)

    def row_norms(self) -> Floats:
        return np.sqrt(np.square(self.values).sum(axis=1), dtype=np.float64)

    def converted(self) -> SparseBlock:
        size = int(self.starts[-1]) + 1
        columns, values = np.empty(size, np.uint32), np.empty(size)
        loading.compress(self.values, columns, values)
        return SparseBlock(self.starts, columns, values, self.width, self.weights)


Block: TypeAlias = SparseBlock | DenseBlock


class Multiplier:
    """A matrix T to multiply blocks by, in double-double for the columns marked `compensated`."""

    def __init__(self, T: DD, compensated: Mask) -> None:
        self.hard = np.flatnonzero(compensated)
        self.bands = plain.Bands(T.hi * ~compensated)
        self.operand = Operand(T[:, self.hard])

    def apply(self, block: Block, out: Floats) -> None:
        """Write block·T, rounded."""
        block = cheapest(block, for_gram=False)
        block.plain_times(self.bands, out)
        if len(self.hard):
            out[:, self.hard] = block.times(self.operand).hi


def weighted(W: DD, weights: Floats | None) -> DD:
    return W if weights is None else W * DD.of(weights[:, None])


def cheapest(block: Block, *, for_gram: bool) -> Block:
    """Return the block in the layout whose kernel will be faster."""
    rows = len(block.starts) - 1
    if for_gram:
        lengths = (block.starts[1:] - block.starts[:-1]).astype(np.float64)
        is_sparse = np.square(lengths).sum() < DENSE_COST_IN_GRAM * rows * block.width**2
    else:
        is_sparse = block.starts[-1] < DENSE_COST_IN_PRODUCT * rows * block.width
    return block if is_sparse == isinstance(block, SparseBlock) else block.converted()
