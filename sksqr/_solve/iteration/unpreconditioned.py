"""Least norm without null vectors, by a solver that stays in X's row space."""

import numpy as np

from ..._kernels.csr import SparseDD
from ..._kernels.powers import powers_of_two
from ..._rows.gram import Gram
from ..._runtime.jit import Floats
from ..factor import Factor
from ..options import Options
from .factor import IterativeFactor
from .krylov import KrylovIteration, Steps


def unpreconditioned(gram: Gram[SparseDD], steps: Steps, options: Options) -> Factor:
    """Iterate on X's columns in the caller's units, centred if there are ones."""
    krylov = KrylovIteration(gram, callers_units(gram), steps, options.log, centres=True)
    return IterativeFactor.of(gram, krylov, np.ones(gram.width, np.bool_))


def callers_units(gram: Gram[SparseDD]) -> Floats:
    """Return the scale that gives X's filled columns their sizes back, and removes the others."""
    is_used = gram.norms > 0
    is_used[: gram.ones] = False
    exponents = gram.exponents - gram.exponents[is_used].max(initial=-(2**15))
    return powers_of_two(np.minimum(exponents, 0)) * is_used
