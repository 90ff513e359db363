"""What follows from a factor besides the coefficients. Each part is computed when first read."""

from collections.abc import Callable

import numpy as np

from .._cholesky_qr.gram import Gram
from .._kernels.dd import DD
from .._kernels.norms import largest_eigenvalue
from .._kernels.powers import ldexp
from .._rows.moments import Moments, powers_of_two
from .._rows.sparse_moments import SparseMoments
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._sparse.definite import SparseInverse
from .._sparse.gram import SparseGram
from .factor import Factor
from .null_space import NullSpace
from .reading import AnyMoments
from .refinement import AnyGram
from .solver import Request
from .variances import Variances

_POWER_STEPS = 8  # These usually bring a 2-norm to within 20%.


class Fitted:
    """A factor with the moments that it came from. It holds nothing of the rows.

    `make_factor` lets a stored model put off rebuilding its sparse part.
    """

    def __init__(
        self,
        moments: AnyMoments,
        request: Request,
        exponents: Integers,
        is_factored: bool,
        make_factor: Callable[[], Factor],
    ) -> None:
        self.moments, self.request, self.exponents = moments, request, exponents
        self.is_factored, self._make_factor = is_factored, make_factor

    @cached_property
    def factor(self) -> Factor:
        return self._make_factor()

    @cached_property
    def gram(self) -> AnyGram:
        """G again, in the factor's units."""
        moments, alpha = self.moments, self.request.settings.alpha
        if isinstance(moments, Moments) and self.factor.leading is None:
            return Gram(moments, None, alpha)
        return SparseGram(SparseMoments.of(moments), alpha)

    @cached_property
    def null(self) -> NullSpace:
        """The null space, with the dropped columns as its free ones."""
        factor = self.factor
        is_in_order = factor.leading is None or (self.is_factored and not self.request.min_norm)
        return factor.null if is_in_order else factor.null.in_callers_order()

    @cached_property
    def kept(self) -> Mask:
        """The columns of [1, X] that a sweep in the caller's order keeps."""
        kept = np.ones(len(self.exponents), np.bool_)
        kept[self.null.free] = False
        return kept

    @cached_property
    def variances(self) -> Variances:
        factor = self.factor
        assert factor.leading is None or isinstance(factor.leading, SparseInverse)
        min_norm = self.request.min_norm
        return Variances(
            factor.leading, factor.T, factor.kept, factor.null, self.exponents, min_norm
        )

    @cached_property
    def condition(self) -> float:
        """Estimate κ₂ from below, for X's kept columns, centred if there are ones."""
        gram, ones, null = self.gram, self.moments.ones, self.null
        is_used = self.kept & (np.arange(len(self.kept)) >= ones)
        if not is_used.any():
            return 1.0
        exponents = self.exponents[is_used]
        up, down = np.zeros((2, len(is_used)))
        up[is_used] = powers_of_two(exponents - exponents.max())
        down[is_used] = powers_of_two(exponents.min() - exponents)
        means = gram.times(DD.of(np.eye(len(up), 1)))

        def times(V: DD) -> DD:
            GV = gram.times(V)
            return GV - means * (GV[:1] / means[:1]) if ones else GV

        def solve(B: DD) -> DD:
            """Return G⁻¹·B over the caller's kept columns, from a factor that kept others."""
            B[null.free] = -null.vectors.times(B)
            Z = self.factor.solve(B)
            return Z - null.vectors.T.times(Z[null.free])

        large = _largest_eigenvalue(times, up, gram.norms)
        spreads = np.hypot(np.linalg.norm(self.factor.T.hi, axis=1), 1.0)
        small = _largest_eigenvalue(solve, down, spreads)
        with np.errstate(over="ignore"):
            return max(1.0, float(ldexp(np.sqrt(large * small), np.ptp(exponents))))


def _largest_eigenvalue(times: Callable[[DD], DD], scale: Floats, hints: Floats) -> float:
    """Estimate it for a map that is scaled on both sides."""
    return largest_eigenvalue(
        lambda v: scale * times(DD.of((scale * v)[:, None])).hi[:, 0], scale * hints, _POWER_STEPS
    )
