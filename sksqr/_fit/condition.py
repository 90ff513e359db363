"""The condition number of the kept columns, by Lanczos's method on G and on its inverse."""

import numpy as np

from .._cholesky_qr.lanczos import largest_eigenvalue
from .._kernels.dd import DD
from .._kernels.powers import ldexp, powers_of_two
from .._rows.gram import LinearMap
from .._runtime.jit import Floats
from .._solve.centring import column_sums, without_ones
from .._solve.columns import column_norms
from .._solve.factor import Factor
from .._solve.null_space import NullSpace

_STEPS = 8  # These usually bring a 2-norm to within 5%.


def condition_number(factor: Factor, dropped: NullSpace) -> float:
    """Estimate κ₂ from below, without the free columns of `dropped`, centred if A has ones."""
    gram = factor.gram
    is_used = np.arange(gram.width) >= gram.ones
    is_used[dropped.free] = False
    if not is_used.any():
        return 1.0
    exponents = gram.exponents[is_used]
    up, down = np.zeros((2, gram.width))  # The caller's units, over a common power of two.
    up[is_used] = powers_of_two(exponents - exponents.max())
    down[is_used] = powers_of_two(exponents.min() - exponents)
    sums = column_sums(gram)

    def times(V: DD) -> DD:
        return without_ones(sums, gram.times(V))

    def solve(B: DD) -> DD:
        """Return G⁻¹·B over the columns used, from a factor that may have kept others."""
        B[dropped.free] = -dropped.vectors.times(B)
        Z = factor.solve(B)
        return Z - dropped.vectors.T.times(Z[dropped.free])

    large = _scaled_norm(times, up, gram.norms)
    small = _scaled_norm(solve, down, np.hypot(column_norms(factor.T.hi.T), 1.0))
    with np.errstate(over="ignore"):
        return max(1.0, float(ldexp(np.sqrt(large * small), np.ptp(exponents))))


def _scaled_norm(times: LinearMap, scale: Floats, sizes: Floats) -> float:
    """Scale on both sides a map with columns of about these sizes, and estimate its 2-norm."""

    def scaled_times(v: Floats) -> Floats:
        return scale * times(DD.of((scale * v)[:, None])).hi[:, 0]

    return largest_eigenvalue(scaled_times, scale * sizes, _STEPS)
