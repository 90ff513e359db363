"""Give each block the layout whose kernel is faster, whatever layout it came in.

The costs are rough fits to the benchmark's density sweep, in units of one sparse operation.
"""

import numpy as np

from .._kernels.dd import DD, as_slice
from .._kernels.lanes import padded
from .._kernels.norms import column_squares
from .._kernels.plain import Bands
from .._runtime.jit import Floats, Mask
from .blocks import Block, Operand, SparseBlock

# Past this many columns, the sparse kernels' scattered operands leave the cache.
_CACHED_WIDTH = 600


def for_gram(block: Block) -> Block:
    lengths = (block.starts[1:] - block.starts[:-1]).astype(np.float64)
    dense_row = 0.09 * block.width * min(block.width, _CACHED_WIDTH) + 3 * block.width
    return _cheaper(block, float(column_squares(lengths[:, None])[0]), dense_row)


def for_plain(block: Block) -> Block:
    return _cheaper(block, block.starts[-1], 0.27 * block.width + 1)


def for_compensated(block: Block, outputs: int) -> Block:
    cached = min(1.0, _CACHED_WIDTH / outputs)
    dense_row = block.width * (1.5 + 0.08 * outputs * cached) + 3 * outputs + 40
    return _cheaper(block, float(block.starts[-1]) * padded(outputs), dense_row)


def _cheaper(block: Block, sparse_cost: float, dense_cost_of_row: float) -> Block:
    is_sparse = float(sparse_cost) < dense_cost_of_row * (len(block.starts) - 1)
    return block if is_sparse == isinstance(block, SparseBlock) else block.converted()


class Multiplier:
    """A matrix T to multiply blocks by, in double-double for the columns marked `compensated`."""

    def __init__(self, T: DD, compensated: Mask) -> None:
        self.width, self.hard = T.shape[1], np.flatnonzero(compensated)
        self.bands = Bands(T.hi, ~compensated)
        self.operand = Operand(DD(T.parts.take(self.hard, axis=2)))

    def apply(self, block: Block, out: Floats) -> float:
        """Write block·T, rounded, and return a bound on the squared norm of any row of it."""
        bound = for_plain(block).plain_times(self.bands, out)
        if not len(self.hard):
            return bound
        hard = for_compensated(block, len(self.hard)).times(self.operand).hi
        out[:, as_slice(self.hard)] = hard
        return bound + float(np.einsum("ij,ij->i", hard, hard).max(initial=0.0))
