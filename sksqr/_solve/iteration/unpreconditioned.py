"""Least norm without null vectors, by a solver that stays in X's row space."""

import numpy as np

from ..._kernels.csr import SparseDD
from ..._rows.gram import Gram
from ..._rows.moments import powers_of_two
from ..._runtime.jit import Floats
from ..core import with_core
from ..factor import Factor
from ..options import Options
from ..problem import Problem
from .factor import IterativeFactor
from .krylov import KrylovInverse, Limits


def unpreconditioned(gram: Gram[SparseDD], limits: Limits, options: Options) -> Factor:
    """Iterate on X's columns in the caller's units, and leave the ones to the dense core."""
    krylov = KrylovInverse(gram, callers_units(gram), limits, options.log)
    factor = IterativeFactor.of(gram, krylov, np.arange(gram.width) >= gram.ones, krylov)
    return with_core(factor, Problem(gram), np.arange(gram.ones), options)


def callers_units(gram: Gram[SparseDD]) -> Floats:
    """Return the scale that gives X's filled columns their sizes back, and removes the others."""
    is_used = gram.norms > 0
    is_used[: gram.ones] = False
    exponents = gram.exponents - gram.exponents[is_used].max(initial=-(2**15))
    return powers_of_two(np.minimum(exponents, 0)) * is_used
