"""Shifted CholeskyQR, on Gram matrices alone, for a dense triangle or one on a tree."""

import math
from typing import Any, Protocol, TypeVar

import numpy as np

from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.powers import ldexp, powers_of_two
from .._rows.gram import NOISE, Gram, LinearMap
from .._rows.moments import exponents_of
from .._runtime.jit import Floats, Integers
from .._runtime.log import Log
from .cholesky import CholeskyBreakdownError
from .shift import Rule, Sizes, safe_shift, shift_for

Exact = TypeVar("Exact")  # An upper triangle in double-double.
Plain = TypeVar("Plain")  # One in plain doubles. It may stand for a symmetric matrix.

_PAPER_PASSES = 3
_MAX_PASSES = 12  # κ = 1e14 takes four.
# Within this distance of I a Gram matrix has κ ≤ 3, so one more pass leaves only rounding errors.
_NEAR_IDENTITY = 0.5
# A shift this many times a column's squared norm has the effect of any larger one.
_OVERWHELMING_EXPONENT = 200


class Triangles(Protocol[Exact, Plain]):
    """The arithmetic of the passes on some of A's columns, for one layout of their triangles."""

    @property
    def gram(self) -> Gram[Any]: ...

    @property
    def columns(self) -> Integers:
        """The column of A for each row of a triangle."""

    def first_inverse(self, shifts: Floats) -> tuple[Exact, Plain] | None:
        """Return Y⁻¹ for YᵀY = G + diag(shifts), in both precisions, or None on breakdown."""

    def gram_of_product(self, T: Exact, shortest: float) -> Plain:
        """Return TᵀGT, of which no diagonal entry is much below `shortest`."""

    def mended(self, H: Plain, T: Exact, hard: Integers, by_rows: LinearMap) -> Plain:
        """Return H = TᵀGT with the rows and columns of `hard` taken from the rows of A."""

    def divided(self, T: Exact, H: Plain, shifts: Floats) -> tuple[Exact, Plain] | None:
        """Return T·Z⁻¹ and Z⁻¹ for ZᵀZ = H + diag(shifts), and use T and H up.

        A breakdown gives None, and leaves both as they were.
        """

    def rounded(self, T: Exact) -> Plain: ...

    def diagonal(self, H: Plain) -> Floats: ...

    def column_squares(self, H: Plain, weights: Floats) -> Floats:
        """Return Σᵢ weights[i]·H[i, j]² over the upper triangle, for each column j."""


def shifted_cholesky_qr(
    triangles: Triangles[Exact, Plain],
    by_rows: LinearMap | None,
    rule: Rule,
    sizes: Sizes,
    log: Log,
) -> tuple[Exact, float, int]:
    """Run the paper's algorithm, carrying T = R⁻¹ in place of Q and R.

    `by_rows` multiplies by the Gram matrix as Aᵀ(A·V), if the rows can be read again.
    Returns T in the Gram matrix's scaled units, the first pass's shift, and the number of passes.
    """
    s, T, shortest = _shifted_pass(triangles, rule, sizes)  # YᵀY = XᵀX + sI,  T = Y⁻¹
    log.say("pass 1: shift {:.3g}", s)
    for n_passes in range(2, _MAX_PASSES + 1):
        H, distance = _next_gram(triangles, by_rows, T, shortest, n_passes, log)  # H = (XT)ᵀ(XT)
        T, shortest = _divide_by_factor(triangles, T, H)  # ZᵀZ = H,  T ← T·Z⁻¹
        del H  # It is as large as T, and the next pass has its own.
        if distance <= _NEAR_IDENTITY:  # Q = X·T,  R = T⁻¹
            return T, s, n_passes
    raise CholeskyBreakdownError(
        f"Q is not orthonormal after {_MAX_PASSES} passes: the kept columns are too close to "
        "dependent. Raise tol to drop more of them."
    )


def _shifted_pass(
    triangles: Triangles[Exact, Plain], rule: Rule, sizes: Sizes
) -> tuple[float, Exact, float]:
    """Return the shift added, T and `_shortest`. A column of ones is not shifted."""
    gram, columns = triangles.gram, triangles.columns
    s = shift_for(rule, sizes)
    while True:
        # In scaled units, sI is a diagonal matrix whose entries can lie far apart.
        fraction, exponent = math.frexp(s)
        exponents = exponent + 2 * (sizes.unit_for(rule) - gram.exponents[columns])
        shifts = ldexp(fraction, np.minimum(exponents, _OVERWHELMING_EXPONENT))
        shifts[columns < gram.ones] = 0.0
        if (found := triangles.first_inverse(shifts)) is not None:
            T, Y_inverse = found
            return float(s), T, _shortest(triangles, Y_inverse, shifts, gram.norms[columns] ** 2)
        # The caller's own number was too small, or else the rule's.
        s = max(shift_for("min", sizes), 100 * s if isinstance(rule, str) else 0.0)
        s, rule = max(s, float(np.finfo(float).tiny)), "min"


def _next_gram(
    triangles: Triangles[Exact, Plain],
    by_rows: LinearMap | None,
    T: Exact,
    shortest: float,
    n_passes: int,
    log: Log,
) -> tuple[Plain, float]:
    """Return the Gram matrix of X·T and its distance from I. Only a last pass needs every digit."""
    H = triangles.gram_of_product(T, shortest)
    distance = _distance(triangles, H)
    if by_rows and (distance <= _NEAR_IDENTITY or n_passes > _PAPER_PASSES):
        norms = triangles.gram.norms[triangles.columns]
        noise = NOISE * triangles.column_squares(triangles.rounded(T), norms**2)  # G's own, in H.
        if len(hard := np.flatnonzero(noise > UNIT_ROUNDOFF * triangles.diagonal(H))):
            log.say(f"pass {n_passes}: taking {len(hard)} hard columns from the rows")
            H = triangles.mended(H, T, hard, by_rows)
            distance = _distance(triangles, H)
    log.say("pass {}: distance from orthonormal {:.2g}", n_passes, distance)
    return H, distance


def _divide_by_factor(
    triangles: Triangles[Exact, Plain], T: Exact, H: Plain
) -> tuple[Exact, float]:
    """Return T·Z⁻¹ and `_shortest`, with ZᵀZ = H, shifted as little as lets Cholesky through."""
    units = powers_of_two(exponents_of(triangles.diagonal(H)) // 2) ** 2  # About H's diagonal.
    n, s = len(units), 0.0
    while (found := triangles.divided(T, H, s * units)) is None:
        s = 100 * s or safe_shift(0, n, n)  # H was rounded only once, so m does not enter.
        if s > 2 * n:
            raise CholeskyBreakdownError("A Gram matrix overflowed. Rescale X or sample_weight.")
    T, Z_inverse = found
    return T, _shortest(triangles, Z_inverse, s * units, units) if s else 1.0


def _shortest(
    triangles: Triangles[Exact, Plain], T: Plain, shifts: Floats, diagonal: Floats
) -> float:
    """Bound the diagonal of TᵀGT from below, given that Tᵀ(G + diag(shifts))T = I.

    That holds up to the factor's rounding, which acts as a further shift of n·u times G's diagonal.
    """
    shifts = shifts + len(shifts) * UNIT_ROUNDOFF * diagonal
    return max(1 - float(triangles.column_squares(T, shifts).max(initial=0.0)), 0.0)


def _distance(triangles: Triangles[Exact, Plain], H: Plain) -> float:
    """Return ‖H − I‖_F for a Gram matrix, scaled to a unit diagonal."""
    if not (diagonal := triangles.diagonal(H)).min(initial=1.0) > 0:
        return np.inf
    weights = 1 / diagonal
    upper = float((weights * triangles.column_squares(H, weights)).sum())
    return math.sqrt(2 * max(upper - len(diagonal), 0))
