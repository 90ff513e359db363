"""Which columns depend on earlier ones, and how, in a form that outlives the factor."""

from typing import NamedTuple

import numpy as np

from .._kernels.powers import ldexp
from .._rows import Source
from .._runtime.jit import Floats, Integers
from . import reading
from .direct import with_null_vectors
from .fit import Fit, factorise
from .options import Options
from .problem import Problem


class Dependencies(NamedTuple):
    """Each dropped column of [1, X] as a sum of multiples of kept ones, in the caller's units.

    The last three fields are a CSR matrix with a sorted row for each dropped column.
    """

    dropped: Integers
    starts: Integers
    columns: Integers
    multiples: Floats  # Infinite where float64 cannot hold one.

    @classmethod
    def of(cls, fit: Fit) -> "Dependencies":
        null, exponents = fit.dropped, fit.factor.gram.exponents
        N = null.vectors.T.T  # Sorted.
        N = N.where((N.columns != null.free[N.rows]) & (N.hi != 0))
        with np.errstate(over="ignore"):
            multiples = ldexp(-N.hi, exponents[null.free][N.rows] - exponents[N.columns])
        return cls(null.free, N.starts.view(np.int32), N.columns.view(np.int32), multiples)


def find_dependencies(rows: Source, options: Options) -> Dependencies | None:
    """Read the rows and test their columns. Return None if no row has a positive weight."""
    moments = reading.read(rows, options)
    if not moments.n_rows:
        return None
    factor = factorise(moments, rows, options)
    factor = with_null_vectors(factor, Problem(factor.gram, rows))
    return Dependencies.of(Fit.of(moments, options, factor))
