"""Shifted CholeskyQR, on Gram matrices alone."""

import math

import numpy as np

from .._kernels.dd import DD, as_slice, submatrix
from .._kernels.norms import column_squares
from .._kernels.powers import ldexp
from .._kernels.product import negligible
from .._rows.gram import Gram, LinearMap
from .._rows.moments import exponents_of, powers_of_two
from .._runtime.jit import Floats, Integers
from .._runtime.log import Log
from .cholesky import CholeskyBreakdownError, inverse_cholesky
from .dense import centred, gram_of_product, mend_by_rows, scaled_means
from .shift import Entries, Rule, safe_shift, shift_for, sizes_of

_PAPER_PASSES = 3
_MAX_PASSES = 12  # κ = 1e14 takes four.
# Within this distance of I a Gram matrix has κ ≤ 3, so one more pass leaves only rounding errors.
_NEAR_IDENTITY = 0.5
# A shift this many times a column's squared norm has the effect of any larger one.
_OVERWHELMING_EXPONENT = 200


def shifted_cholesky_qr(
    gram: Gram[DD],
    by_rows: LinearMap | None,
    kept: Integers,
    rule: Rule,
    entries: Entries,
    log: Log,
) -> tuple[DD, float, int]:
    """Run the paper's algorithm on the kept columns, carrying T = R⁻¹ in place of Q and R.

    `by_rows` multiplies by the Gram matrix as Aᵀ(A·V), if the rows can be read again.
    Returns T in the scaled units of `gram`, the first pass's shift, and the number of passes.
    """
    s, T, shortest = _shifted_pass(gram, kept, rule, entries)  # YᵀY = XᵀX + sI,  T = Y⁻¹
    log.say(f"pass 1: shift {s:.3g}")
    for n_passes in range(2, _MAX_PASSES + 1):
        # G = WᵀW,  W = X·T
        G, distance = _next_gram(gram, by_rows, T, kept, shortest, n_passes, log)
        T, shortest = _divide_by_factor(T, G)  # ZᵀZ = G,  T ← T·Z⁻¹
        if distance <= _NEAR_IDENTITY:  # Q = X·T,  R = T⁻¹
            return T, s, n_passes
    raise CholeskyBreakdownError(
        f"Q is not orthonormal after {_MAX_PASSES} passes: the kept columns are too close to "
        "dependent. Raise tol to drop more of them."
    )


def _shifted_pass(
    gram: Gram[DD], kept: Integers, rule: Rule, entries: Entries
) -> tuple[float, DD, float]:
    """Return the shift added, T and `_shortest`. With ones in front, T also takes means out."""
    ones, features = gram.ones, kept[gram.ones :]
    everyone = np.arange(ones, gram.width)
    whole = centred(gram, everyone, everyone).hi
    G = submatrix(whole, among := features - ones, among)
    sizes, unit = sizes_of(gram, whole, entries)
    s = shift_for(rule, sizes)
    while True:
        # In scaled units, sI is a diagonal matrix whose entries can lie far apart.
        fraction, exponent = math.frexp(s)
        exponents = exponent + 2 * (unit * isinstance(rule, str) - gram.exponents[features])
        shifts = ldexp(fraction, np.minimum(exponents, _OVERWHELMING_EXPONENT))
        if (Y_inverse := inverse_cholesky(G, shifts)) is not None:
            break
        # The caller's own number was too small.
        s = max(shift_for("min", sizes), 100 * s * isinstance(rule, str), np.finfo(float).tiny)
        rule = "min"
    T = DD.zeros(len(kept), len(kept))
    T.hi[ones:, ones:] = Y_inverse
    if ones:
        T.hi[0, 0] = gram.G.hi[0, 0] ** -0.5
        T[:1, 1:] = -(scaled_means(gram)[:, as_slice(features)] @ T[1:, 1:])
    return float(s), T, _shortest(T.hi[ones:, ones:], shifts)


def _next_gram(
    gram: Gram[DD],
    by_rows: LinearMap | None,
    T: DD,
    kept: Integers,
    shortest: float,
    n_passes: int,
    log: Log,
) -> tuple[Floats, float]:
    """Return W's Gram matrix and its distance from I. Only a last pass needs every digit."""
    G = gram_of_product(gram, T, kept, shortest)
    distance = _distance(G)
    may_be_last = distance <= _NEAR_IDENTITY or n_passes > _PAPER_PASSES
    if may_be_last and by_rows and (n_hard := mend_by_rows(gram, by_rows, G, T, kept)):
        log.say(f"pass {n_passes}: took {n_hard} hard columns from the rows")
        distance = _distance(G)
    log.say(f"pass {n_passes}: distance from orthonormal {distance:.2g}")
    return G, distance


def _divide_by_factor(T: DD, G: Floats) -> tuple[DD, float]:
    """Return T·Z⁻¹ and `_shortest`, with ZᵀZ = G, shifted as little as lets Cholesky through."""
    n, s = len(G), 0.0
    if np.count_nonzero(exponents := exponents_of(G.diagonal()) // 2):  # Bring the diagonal near 1.
        scale = powers_of_two(-exponents)
        G, T = G * scale * scale[:, None], T.scaled(scale)
    while (Z_inverse := inverse_cholesky(G, s)) is None:
        s = 100 * s or safe_shift(0, n, n)  # G was rounded only once, so m does not enter.
        if s > 2 * n:
            raise CholeskyBreakdownError("A Gram matrix overflowed. Rescale X or sample_weight.")
    T = T.times(Z_inverse, upper=True, plain_below=negligible(n))
    return T, _shortest(Z_inverse, np.full(n, s)) if s else 1.0


def _shortest(T: Floats, shifts: Floats) -> float:
    """Bound the diagonal of TᵀGT from below, given that Tᵀ(G + diag(shifts))T = I."""
    least = 1 - float(column_squares(T, shifts).max(initial=0.0))
    return least if least > 0.5 else 0.0  # A small difference may be all rounding.


def _distance(G: Floats) -> float:
    """Return ‖G − I‖_F for the upper triangle of a Gram matrix, scaled to a unit diagonal."""
    if not (diagonal := G.diagonal()).min(initial=1.0) > 0:
        return np.inf
    weights = 1 / diagonal
    return math.sqrt(2 * max((weights * column_squares(G, weights)).sum() - len(G), 0))
