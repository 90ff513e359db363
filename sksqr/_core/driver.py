"""Shifted CholeskyQR, on Gram matrices alone."""

import numpy as np

from .._log import Log
from .._precision.dd import DD, submatrix
from .._precision.jit import Floats, Integers
from .._rows.moments import exponents_of, powers_of_two
from .cholesky import CholeskyBreakdownError, inverse_cholesky
from .gram import Gram
from .shift import Rule, safe_shift, shift_for

_PAPER_PASSES = 3
_MAX_PASSES = 12  # κ = 1e14 takes four or five.
# Within this distance of I a Gram matrix has κ ≤ 3, so one more pass leaves only rounding errors.
_NEAR_IDENTITY = 0.5
# A shift this many times a column's squared norm has the effect of any larger one.
_OVERWHELMING_EXPONENT = 200


def shifted_cholesky_qr(gram: Gram, kept: Integers, rule: Rule, log: Log) -> tuple[DD, float, int]:
    """Run the paper's algorithm on the kept columns, carrying T = R⁻¹ in place of Q and R.

    Returns T in the scaled units of `gram`, the first pass's shift, and the number of passes.
    """
    s, T = _shifted_pass(gram, kept, rule)  #                    YᵀY = XᵀX + sI,  T = Y⁻¹
    log.say(f"pass 1: shift {s:.3g}")
    for n_passes in range(2, _MAX_PASSES + 1):
        G = gram.of_product(T, kept)  #                          G = WᵀW,  W = X·T
        distance = _distance(G)
        may_be_last = distance <= _NEAR_IDENTITY or n_passes > _PAPER_PASSES
        if may_be_last and (n_hard := gram.mend_by_rows(G, T, kept)):
            distance = _distance(G)
            log.say(f"pass {n_passes}: took {n_hard} hard columns from the rows")
        scale = powers_of_two(-exponents_of(_norms(G)))
        Z_inverse = _factor(G * np.outer(scale, scale))  #       ZᵀZ = G, shifted if need be
        T = T.scaled(scale) @ DD.of(Z_inverse)  #                T ← T·Z⁻¹
        log.say(f"pass {n_passes}: ‖G − I‖ = {distance:.2g}")
        if distance <= _NEAR_IDENTITY:
            return T, s, n_passes
    raise CholeskyBreakdownError(
        f"Q is not orthonormal after {_MAX_PASSES} passes: the kept columns are too close to "
        "dependent. Raise tol to drop more of them."
    )


def _shifted_pass(gram: Gram, kept: Integers, rule: Rule) -> tuple[float, DD]:
    """Return the shift that was added, and T. With ones in front, T also takes the means out."""
    ones, features = gram.ones, kept[gram.ones :]
    G = submatrix(gram.of_features, features - ones, features - ones)
    sizes, unit = gram.sizes()
    s = shift_for(rule, sizes)
    while True:
        # In scaled units, sI is a diagonal matrix whose entries can lie far apart.
        fraction, exponent = np.frexp(s)
        exponents = exponent + 2 * (unit * isinstance(rule, str) - gram.exponents[features])
        shifts = np.ldexp(fraction, np.minimum(exponents, _OVERWHELMING_EXPONENT))
        if (Y_inverse := inverse_cholesky(G + np.diag(shifts))) is not None:
            break
        # The caller's own number was too small.
        s = max(shift_for("min", sizes), 100 * s * isinstance(rule, str), np.finfo(float).tiny)
        rule = "min"
    T = DD.zeros(len(kept), len(kept))
    T.hi[ones:, ones:] = Y_inverse
    if ones:
        T.hi[0, 0] = 1.0
        T[:1, 1:] = -(gram.means[:, features] @ T[1:, 1:])
    return float(s), T


def _factor(G: Floats) -> Floats:
    """Return Z⁻¹ with ZᵀZ = G, or with G shifted as little as lets Cholesky through."""
    if (Z_inverse := inverse_cholesky(G)) is not None:
        return Z_inverse
    s = safe_shift(0, len(G), len(G))  # G was rounded only once, so m does not enter its error.
    while s < len(G):
        if (Z_inverse := inverse_cholesky(G + s * np.eye(len(G)))) is not None:
            return Z_inverse
        s *= 100
    raise CholeskyBreakdownError("A Gram matrix overflowed. Rescale X or sample_weight.")


def _norms(G: Floats) -> Floats:
    """Return W's column norms. Noise can make a tiny square negative."""
    return np.sqrt(np.abs(G.diagonal()))


def _distance(G: Floats) -> float:
    """Return ‖G − I‖_F for the upper triangle of a Gram matrix, scaled to a unit diagonal."""
    if not (G.diagonal() > 0).all():
        return np.inf
    weights = 1 / G.diagonal()
    squares = (weights * np.einsum("ij,ij,j->i", G, G, weights)).sum()
    return float(np.sqrt(2 * max(squares - len(G), 0)))
