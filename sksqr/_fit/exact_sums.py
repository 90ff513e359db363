"""A stream's second look at its rows, where its ill-conditioned columns are whole numbers.

Double-double holds the sums of their products exactly. So the only noise in a gradient is that of
multiplying by G, and a third word removes it. Time stamps and years then need no rows.
"""

import numpy as np

from .._kernels.arithmetic import add
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.lanes import fma
from .._rows import Residuals
from .._rows.moments import Statistics
from .._runtime.jit import In1, InIndex, Integers, Out3, Strided3, kernel
from .._solve.doubtful import is_ill_only_in_whole_numbers
from .._solve.factor import Factor
from .._solve.problem import Problem

_LARGEST_EXPONENT = 49  # Of a column's norm. Its square then fits two doubles with bits to spare.


def are_exact(factor: Factor, data: Statistics) -> bool:
    """Whether G is exact in the columns that make a factor ill-conditioned."""
    gram = factor.gram
    is_unweighted = data.least_weight == 1 and data.total_weight == data.n_rows
    if not is_unweighted or gram.penalty.any() or gram.U.height:
        return False
    return gram.exponents.max() <= _LARGEST_EXPONENT and is_ill_only_in_whole_numbers(factor, data)


class ExactSums:
    """Stands in for the rows in refinement."""

    def __init__(self, problem: Problem) -> None:
        self.gram = problem.gram
        self.G = SparseDD.of(self.gram.G) if isinstance(self.gram.G, DD) else self.gram.G

    def residuals(self, Z: DD, exponents: Integers, targets: Integers | None) -> Residuals:
        problem = Problem(self.gram, None, targets)
        gradient = -problem.cross
        G = self.G
        _add_product(G.starts, G.columns, G.hi, G.lo, Z.parts, gradient.parts)
        return Residuals(gradient, problem.squares(Z, gradient))


@kernel
def _add_product(
    starts: InIndex, columns: InIndex, hi: In1, lo: In1, Z: Strided3, out: Out3
) -> None:
    """Add G·Z to `out`, summing in three words. Without low parts, `add` is exact."""
    for i in range(len(starts) - 1):
        for c in range(Z.shape[2]):
            first, second, third = out[0, i, c], out[1, i, c], 0.0
            for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                for g in hi[p], lo[p]:
                    for z in Z[0, columns[p], c], Z[1, columns[p], c]:
                        for term in g * z, fma(g, z, -(g * z)):
                            first, carry = add(first, 0.0, term, 0.0)
                            second, carry = add(second, 0.0, carry, 0.0)
                            third += carry
            first, second = add(first, 0.0, second, 0.0)
            out[0, i, c], out[1, i, c] = add(first, 0.0, second + third, 0.0)
