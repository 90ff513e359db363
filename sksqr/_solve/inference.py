"""Standard errors of fitted means."""

from typing import Any

import numpy as np

from .._dense.factorisation import Factorisation
from .._kernels.dd import DD
from .._kernels.loading import empty_survey
from .._rows.moments import powers_of_two
from .._rows.reader import Matrix, Reader
from .._rows.routes import Multiplier
from .._runtime.jit import Floats, Integers, Mask


def summarise(factor: Factorisation, null_space: Floats) -> dict[str, Any]:
    """Return the arguments of `row_spreads`. They are part of the stored-model format."""
    design = slice(factor.gram.features.stop)
    return {
        "T": factor.gram.embed(factor.T, factor.kept)[design].copy().parts,
        "exponents": factor.gram.exponents[design],
        "compensated": factor.needs_compensation,
        "null_space": null_space,
        "tol": factor.tol,
    }


def row_spreads(
    X: Matrix, T: Floats, exponents: Integers, compensated: Mask, null_space: Floats, tol: float
) -> Floats:
    """Return √(aᵀG⁻¹a) = ‖a·T‖ for each row a of [1, X], or NaN if a is outside the row space."""
    reader = Reader(X, ones=len(exponents) - X.shape[1])
    rank = T.shape[2]
    both = DD(T).beside(DD.of(null_space))
    multiplier = Multiplier(both, np.pad(compensated, (0, null_space.shape[1])))
    scale = powers_of_two(-exponents)
    spreads = np.empty(reader.n_rows)
    for rows in reader.slices(range(reader.n_rows), both.shape[1]):
        block = reader.block(rows, scale, empty_survey(reader.width))
        products = np.empty((rows.stop - rows.start, both.shape[1]))
        multiplier.apply(block, products)
        norms = np.linalg.norm(products[:, :rank], axis=1)
        # Rounding, in the row and in the null vectors, leaves a component of up to about tol.
        outside = np.abs(products[:, rank:]).max(axis=1, initial=0.0)
        lengths = np.sqrt((block.matrix() ** 2).sum(axis=1))
        spreads[rows] = np.where(outside > 10 * tol * (lengths + norms), np.nan, norms)
    return spreads
