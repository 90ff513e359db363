"""Which columns depend on earlier ones, and how, in a form that outlives the factor."""

from typing import NamedTuple

import numpy as np

from .._rows import Source
from .._runtime.jit import Integers
from . import reading
from .direct import with_null_vectors
from .fit import Fit, factorise
from .null_space import NullSpace
from .options import Options


class Dependencies(NamedTuple):
    """Of the columns of [1, X].

    `null.freeing(dropped)` gives each dropped column by the kept ones. That basis can be far denser
    than the factor's, so it is left to whoever needs it.
    """

    dropped: Integers
    null: NullSpace  # In scaled units,
    exponents: Integers  # in which column j is divided by 2**exponents[j].

    @classmethod
    def of(cls, fit: Fit) -> "Dependencies":
        return cls(fit.dropped.free, fit.dropped, fit.factor.gram.exponents)


def find_dependencies(rows: Source, options: Options) -> Dependencies | None:
    """Read the rows and test their columns. Return None if no row has a positive weight."""
    moments = reading.read(rows, options)
    if not moments.n_rows:
        return None
    factor = factorise(moments, rows, options)
    factor = with_null_vectors(factor, rows)
    dropped = np.flatnonzero(~Fit.of(moments, options, factor).support)
    return Dependencies(dropped, factor.null, factor.gram.exponents)
