"""A finished factorisation, and what follows from it in the caller's units."""

import numpy as np

from .._kernels.dd import DD, as_slice
from .._kernels.elimination import invert_upper
from .._kernels.norms import two_norm
from .._kernels.powers import ldexp
from .._kernels.product import Strips, product
from .._rows.moments import powers_of_two
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._runtime.log import Log
from .driver import shifted_cholesky_qr
from .gram import WORST_NOISE, Gram
from .rank import independent_columns, tolerance
from .shift import Rule

# Plain arithmetic errs by about u·‖D·t‖ in a column of Q. Past this it is compensated.
_PLAIN_AMPLIFICATION = 4.0
_POWER_STEPS = 6  # These usually bring a 2-norm to within 20%. A step on G counts as two.


class Factorisation:
    """The kept columns of [1, X], and the T that makes them orthonormal."""

    def __init__(self, gram: Gram, rule: Rule, tol: float | None, log: Log) -> None:
        self.gram = gram
        self.tol = tolerance(tol, gram.moments.single_precision)
        self.kept = independent_columns(gram, self.tol)
        self.rank = len(self.kept) - gram.ones
        log.say(f"keeping {self.rank} of {gram.moments.n_features} columns")
        self.T, self.shift, self.n_passes = shifted_cholesky_qr(gram, self.kept, rule, log)
        is_kept = np.zeros(gram.features.stop, np.bool_)
        is_kept[self.kept] = True
        self.support: Mask = is_kept[gram.ones :]
        self.dropped = (~is_kept).nonzero()[0]

    @cached_property
    def amplification(self) -> Floats:
        return self.gram.amplification(self.T.hi, self.kept)

    @property
    def needs_compensation(self) -> Mask:
        return self.amplification > _PLAIN_AMPLIFICATION

    @property
    def error_without_rows(self) -> float:
        """How far Q may be from orthonormal if only G was consulted."""
        return WORST_NOISE * float(self.amplification.max(initial=0.0)) ** 2

    def R(self) -> Floats:
        """Return the rank×n factor of X, less its means if A has ones."""
        gram, ones = self.gram, self.gram.ones
        T = self.T[ones:, ones:]
        R = np.empty((self.rank, gram.moments.n_features))
        R[:, as_slice(self.kept[ones:] - ones)] = invert_upper(T)
        if len(self.dropped):
            R[:, ~self.support] = (T.T @ gram.centred(self.kept[ones:], self.dropped)).hi  # QᵀX
        return unscaled(R, gram.exponents[gram.features], "R")

    def condition(self) -> float:
        """Estimate ‖R‖₂·‖R⁻¹‖₂ for the kept columns, from below."""
        if not self.rank:
            return 1.0
        gram, ones = self.gram, self.gram.ones
        exponents = gram.exponents[self.kept[ones:]]
        up = np.zeros(len(self.support))
        up[self.support] = powers_of_two(exponents - exponents.max())
        down = powers_of_two(exponents.min() - exponents)
        large = two_norm(up, gram.of_features, up, _POWER_STEPS // 2) ** 0.5
        small = two_norm(down, self.T.hi[ones:, ones:], np.ones(self.rank), _POWER_STEPS)
        with np.errstate(over="ignore"):
            return max(1.0, float(ldexp(large * small, exponents.max() - exponents.min())))

    def solve(self, B: DD) -> tuple[DD, DD]:
        """Return TᵀB and T·TᵀB, which is G⁻¹B over the kept columns."""
        half = DD(product(self._strips[0], Strips(B.parts)))
        return half, DD(product(self._strips[1], Strips(half.parts)))

    @cached_property
    def _strips(self) -> tuple[Strips, Strips]:
        return Strips(self.T.parts), Strips(self.T.T.parts)


def unscaled(values: Floats, exponents: Integers, name: str) -> Floats:
    """Return values·2**exponents, or say that float64 cannot hold them."""
    with np.errstate(over="ignore"):
        result = ldexp(values, exponents)
    if not np.isfinite(result).all():
        raise ValueError(f"{name} would overflow float64. Rescale the data.")
    return result
