"""Two checks that a robust or clustered variance rests on something that the residuals measure.

A coefficient is Σ zᵢ·yᵢ, with z = A·G⁻eⱼ. If all rows had the same noise, row i would give the
share zᵢ² / ‖z‖² of its variance, which is known as that row's partial leverage.
"""

import numpy as np

from .._runtime.jit import Floats, Mask
from .estimates import Estimates

# Scores are summed in plain doubles, and a cluster may have a million of them.
_SUM_ERROR = 1e-13
# The residuals show half of the variance of a mean of two rows or clusters, and two thirds for one
# of three. The first gets a note, and the second does not.
_LEAST_SEEN = 0.6


def is_rounding(
    estimates: Estimates, variances: Floats, terms: Floats, unit_variances: Floats
) -> Mask:
    """Mark the variances, by target and coefficient, that are no larger than their own rounding.

    That comes from the residuals, from the sums of the scores, and for two-way clusters from adding
    and subtracting `terms` of this total size. `unit_variances` are the ‖z‖².
    """
    of_one_residual = estimates.rounding / estimates.moments.n_rows**0.5
    of_sums = _SUM_ERROR * np.sqrt(estimates.residual_squares)
    rounding = np.outer((of_one_residual + of_sums) ** 2, unit_variances) + _SUM_ERROR * terms
    return np.asarray(np.abs(variances) <= rounding)


def rests_on_few(
    unit_variances: Floats, of_singletons: Floats, concentrations: Floats, count: int
) -> Mask:
    """Mark the coefficients of whose variance the residuals can show only a small part.

    They show none of the singletons' Σ z². Any of the `count` other rows or clusters that has the
    share s hides at least s² of the whole, because the fit moves towards it. `concentrations` are
    the sums of the squares of their Σ z². Equal shares hide 1 / count, which does no harm.
    """
    hidden = of_singletons / unit_variances + concentrations / unit_variances**2
    return np.asarray((1 - hidden) * count / max(count - 1, 1) < _LEAST_SEEN)
