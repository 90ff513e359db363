"""Small helpers for dense blocks of columns."""

import numpy as np

from .._kernels.dd import DD
from .._kernels.lanes import WIDTH
from .._kernels.norms import column_squares
from .._runtime.jit import Floats, Integers

NO_COLUMNS = np.empty(0, np.int64)
_BATCH_ENTRIES = 2**22  # A batch of columns has about this many, so the work space stays modest.


def batches(count: int, height: int) -> list[slice]:
    """Cut `count` columns of this height into batches that fill the kernels' vectors."""
    size = WIDTH * max(1, _BATCH_ENTRIES // (WIDTH * height))
    return [slice(first, first + size) for first in range(0, count, size)]


def column_norms(A: Floats) -> Floats:
    return np.sqrt(column_squares(A))


def unit_vectors(n: int, columns: Integers) -> DD:
    """Return these columns of the n×n identity."""
    V = DD.zeros(n, len(columns))
    V.hi[columns, np.arange(len(columns))] = 1.0
    return V
