"""A finished factorisation, and what follows from it in the caller's units."""

import numpy as np

from .._kernels.dd import DD, as_slice
from .._kernels.elimination import invert_upper
from .._kernels.norms import two_norm
from .._kernels.powers import ldexp
from .._rows.moments import powers_of_two
from .._runtime.jit import Floats, Integers, Mask
from .._runtime.lazy import cached_property
from .._runtime.log import Log
from .driver import shifted_cholesky_qr
from .gram import Gram
from .rank import independent_columns, tolerance
from .shift import Rule

# Plain arithmetic errs by about u·‖D·t‖ in a column of Q. Past this it is compensated.
PLAIN_AMPLIFICATION = 4.0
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
        return self.amplification > PLAIN_AMPLIFICATION


def r_factor(gram: Gram, T: DD, support: Mask, root: float) -> Floats:
    """Return the rank×n R for which X, less its means if A has ones, is A·T·R.

    T has a row for every column of A, and the columns of A·T have the norm `root`.
    """
    kept, dropped = gram.ones + np.flatnonzero(support), gram.ones + np.flatnonzero(~support)
    T, R = T.submatrix(kept, np.arange(len(kept))), np.empty((len(kept), len(support)))
    R[:, as_slice(kept - gram.ones)] = invert_upper(T)
    if len(dropped):
        R[:, ~support] = (T.T @ gram.centred(kept, dropped)).hi / root / root  # QᵀX
    return unscaled(R, gram.exponents[gram.features], "R")


def condition(gram: Gram, T: DD, support: Mask, root: float) -> float:
    """Estimate ‖R‖₂·‖R⁻¹‖₂ for the kept columns, from below. Takes what `r_factor` takes."""
    if not len(kept := gram.ones + np.flatnonzero(support)):
        return 1.0
    exponents, up = gram.exponents[kept], np.zeros(len(support))
    up[support] = powers_of_two(exponents - exponents.max())
    down = powers_of_two(exponents.min() - exponents)
    large = two_norm(up, gram.of_features, up, _POWER_STEPS // 2) ** 0.5
    small = two_norm(down, T.hi[kept] / root, np.ones(len(kept)), _POWER_STEPS)
    with np.errstate(over="ignore"):
        return max(1.0, float(ldexp(large * small, exponents.max() - exponents.min())))


def unscaled(values: Floats, exponents: Integers, name: str) -> Floats:
    """Return values·2**exponents, or say that float64 cannot hold them."""
    with np.errstate(over="ignore"):
        result = ldexp(values, exponents)
    if not np.isfinite(result).all():
        raise ValueError(f"{name} would overflow float64. Rescale the data.")
    return result
