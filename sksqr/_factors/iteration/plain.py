"""Least norm without null vectors, by an iteration that stays in X's row space."""

import numpy as np

from ..._kernels.csr import SparseDD
from ..._rows.gram import Gram
from ..._solve.centring import callers_units, centred_norms
from ..._solve.factor import Factor
from ..._solve.options import Options
from .factor import IterativeFactor
from .krylov import KrylovIteration, StepLimits


def by_plain_iteration(gram: Gram[SparseDD], steps: StepLimits, options: Options) -> Factor:
    """Iterate on X's columns in the caller's units, centred if there are ones."""
    krylov = KrylovIteration(gram, callers_units(gram), steps, options.log, centres=True)
    spreads = centred_norms(gram)
    offset = float((gram.norms[spreads > 0] / spreads[spreads > 0]).max(initial=1.0))
    return IterativeFactor.of(gram, krylov, np.ones(gram.width, np.bool_), options, offset)
