"""Random multiples for each row of a matrix, and the sums of sparse rows times those.

A row's multiples depend only on its number. A hash of that picks two rows of a table, which is
several times faster than drawing them.
"""

import math

import numpy as np

from .._runtime.jit import Floats, In1, In2, InIndex, Out2, Out3, helper, kernel
from .arithmetic import Value, add_product
from .lanes import WIDTH, load, load_spread, spread, store

SUMS = 2 * WIDTH  # With this many, one estimate of a norm in a thousand is three times too low.
_CHOICES = 1024

# The squares of a row's multiples add up to about 1. Their mean is exactly zero, or else equal rows
# would add up.
_HALF = np.random.default_rng(0).uniform(-1, 1, (_CHOICES // 2, WIDTH)) * math.sqrt(3 / SUMS)
TABLE = np.vstack([_HALF, -_HALF])


@helper
def _choices(row: int) -> tuple[np.uint64, np.uint64]:
    """Mix the bits as SplitMix64 does (Steele, Lea and Flood, 2014)."""
    z = np.uint64(row + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (z >> np.uint64(32)) % np.uint64(_CHOICES), (z >> np.uint64(48)) % np.uint64(_CHOICES)


@kernel
def write_multiples(table: In2, first_row: int, roots: In1, out: Out2) -> None:
    """Write the multiples of some consecutive rows, each times the root of the row's weight."""
    for i in range(len(roots)):
        for half, choice in enumerate(_choices(first_row + i)):
            store(out, (i, WIDTH * half), spread(roots[i]) * load(table, (choice, 0)))


@kernel
def add_sums(
    starts: InIndex,
    columns: InIndex,
    values: In1,
    table: In2,
    first_row: int,
    roots: In1,
    out: Out3,
) -> None:
    """Add the rows times the same multiples to `out`, which is by column, part and sum."""
    for i in range(len(roots)):
        (left, right), root = _choices(first_row + i), spread(roots[i])
        a, b = root * load(table, (left, 0)), root * load(table, (right, 0))
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            x, j = load_spread(values, (p,)), columns[p]
            _add_four(out, j, np.uint64(0), x, a)
            _add_four(out, j, np.uint64(WIDTH), x, b)


@helper
def _add_four(out: Floats, j: np.uint32, c: np.uint64, x: Value, multiples: Value) -> None:
    hi, lo = add_product(load(out, (j, 0, c)), load(out, (j, 1, c)), x, multiples, spread(-0.0))
    store(out, (j, 0, c), hi)
    store(out, (j, 1, c), lo)
