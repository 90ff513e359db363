"""A cache-sized block of rows in either layout, with the same products."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .._kernels import gustavson, loading, plain, sparse
from .._kernels.csr import NONE
from .._kernels.dd import DD
from .._kernels.lanes import aligned, padded, zeros
from .._kernels.product import Strips, accumulate, product
from .._kernels.tiles import SIDE
from .._runtime.jit import Floats
from .._runtime.lazy import cached_property

# A sum of many equal terms drifts, so the dense kernel's restarts after this many rows.
_DENSE_ROWS_PER_SUM = 2**13

_ONES = np.ones(2**15)  # Enough for most blocks.
_ONES.flags.writeable = False


def unit_weights(count: int) -> Floats:
    return _ONES[:count] if count <= len(_ONES) else np.ones(count)


class GramSum:
    """The upper triangle of a Gram matrix, as blocks add to it."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.total = zeros(2, padded(width, SIDE), padded(width, SIDE))
        self._earlier: DD | None = None
        self._dense_rows = 0

    @cached_property
    def recent(self) -> tuple[Floats, NDArray[np.uint32]]:
        """The sparse kernel's short sums, and their counts of terms."""
        return zeros(self.width, self.width, 2), np.zeros(self.width, np.uint32)

    @cached_property
    def counts(self) -> NDArray[np.uint32]:
        """The sums of blocks whose entries are all 1, which need no double-doubles."""
        return np.full(self.width**2, 0, np.uint32)  # See `lanes.zeros`.

    def make_room(self, dense_rows: int) -> None:
        if self._dense_rows >= _DENSE_ROWS_PER_SUM:
            self._earlier, self._dense_rows = self._sum(), 0
            self.total = zeros(*self.total.shape)
        self._dense_rows += dense_rows

    def finish(self) -> DD:
        if "recent" in vars(self):
            sparse.move_rows(self.recent[0], self.total)
        if "counts" in vars(self):
            sparse.move_counts(self.counts, self.width, self.total)
        return self._sum()

    def _sum(self) -> DD:
        return DD(self.total) if self._earlier is None else self._earlier + DD(self.total)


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
        if width == padded(width):
            return np.ascontiguousarray(self.V.parts)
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
        if self.weights is None and (self.values[: self.starts[-1]] == 1).all():
            sparse.count_pairs(self.starts, self.columns, gram.counts, self.width)
        else:
            sparse.add_gram(*self._arrays, self._weights, *gram.recent, gram.total)

    def times(self, V: Operand) -> DD:
        return DD(self._times(V.rows))[:, : V.V.shape[1]]

    def gram_times(self, V: Operand) -> DD:
        products = weighted(self._times(V.rows), self.weights)
        return DD(self._transposed_times(products))[:, : V.V.shape[1]]

    def transposed_times(self, W: Floats) -> DD:
        operand = Operand(DD(W) if len(W) == 2 else DD.of(W[0]))
        return DD(self._transposed_times(operand.rows))[:, : W.shape[2]]

    def plain_times(self, T: plain.Bands, out: Floats) -> float:
        return plain.multiply_sparse(*self._arrays, T.values, T.depths, out)

    def matrix(self) -> Any:
        count = self.starts[-1]
        arrays = (
            self.values[:count],
            self.columns[:count].view(np.int32),
            self.starts.view(np.int32),
        )
        return csr_array(arrays, (len(self.starts) - 1, self.width))

    def converted(self) -> "DenseBlock":
        values = np.zeros((len(self.starts) - 1, self.width))
        loading.expand(*self._arrays, values)
        return DenseBlock(self.starts, values, self.width, self.weights)

    @property
    def _arrays(self) -> tuple[NDArray[np.uint32], NDArray[np.uint32], Floats]:
        return self.starts, self.columns, self.values

    @property
    def _weights(self) -> Floats:
        return unit_weights(len(self.starts) - 1) if self.weights is None else self.weights

    def _times(self, V: Floats) -> Floats:
        """V and the result have two parts, and are padded to whole vectors."""
        height = len(self.starts) - 1
        out = aligned(2, height, V.shape[2])
        gustavson.times_dense(*self._arrays, NONE, V, out, 0, height)
        return out

    def _transposed_times(self, W: Floats) -> Floats:
        out = zeros(2, self.width, W.shape[2])
        sparse.add_transposed_times(*self._arrays, W, out)
        return out


@dataclass
class DenseBlock:
    starts: NDArray[np.uint32]  # The row pointers that the block would have as CSR.
    values: Floats
    width: int
    weights: Floats | None

    def add_gram(self, gram: GramSum) -> None:
        left = right = Strips(self.values[None])
        if self.weights is not None:
            right = Strips(weighted(self.values[None], self.weights))
        gram.make_room(len(self.values))
        accumulate(gram.total, left, right, upper=True)

    def times(self, V: Operand) -> DD:
        return DD(product(Strips(self.values.T[None]), V.strips))

    def gram_times(self, V: Operand) -> DD:
        return self.transposed_times(weighted(self.times(V).parts, self.weights))

    def transposed_times(self, W: Floats) -> DD:
        return DD(product(Strips(self.values[None]), Strips(W)))

    def plain_times(self, T: plain.Bands, out: Floats) -> float:
        return plain.multiply_dense(self.values, T.values, T.depths, out)

    def matrix(self) -> Any:
        return self.values

    def converted(self) -> SparseBlock:
        size = int(self.starts[-1]) + 1
        columns, values = np.empty(size, np.uint32), np.empty(size)
        loading.compress(self.values, columns, values)
        return SparseBlock(self.starts, columns, values, self.width, self.weights)


Block: TypeAlias = SparseBlock | DenseBlock


def weighted(W: Floats, weights: Floats | None) -> Floats:
    """Return the parts of diag(weights)·W, for a W of one or two parts."""
    if weights is None:
        return W
    return ((DD(W) if len(W) == 2 else DD.of(W[0])) * DD.of(weights[:, None])).parts


def split_roots(block: Block, weights: Floats) -> tuple[Floats, Floats]:
    """Return √weights as two factors: that of `block.weights`, and the power of two in each row."""
    if block.weights is None:
        return unit_weights(len(weights)), unit_weights(len(weights))
    roots = np.sqrt(block.weights)
    return roots, np.sqrt(weights / np.where(roots > 0, block.weights, 1.0))
