"""Which columns depend on earlier ones, and how, in a form that outlives the factor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._rows import Source
from .._rows.gram import AnyMoments
from .._rows.local import LocalRows
from .._rows.moments import DOUBLE_TOL
from .._runtime.jit import Integers
from .._runtime.log import SILENT
from .._solve import doubtful
from .._solve.columns import NO_COLUMNS
from .._solve.factor import Factor
from .._solve.null_space import NullSpace
from .._solve.null_vectors import with_null_vectors
from .._solve.options import Options
from . import spanning
from .data import read
from .fit import Fit, factorise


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
    if isinstance(rows, LocalRows) and spanning.suits(rows.reader):
        factor = spanning.by_spanning_columns(rows, options)
        return Dependencies(np.flatnonzero(~factor.kept), factor.null, factor.gram.exponents)
    moments = read(rows, options)
    if not moments.n_rows:
        return None
    factor = factorise(moments, rows, options)
    factor = with_null_vectors(factor, rows)
    dropped = np.flatnonzero(~Fit.of(moments, options, factor).support)
    return Dependencies(dropped, factor.null, factor.gram.exponents)


def kept_by_rounding(
    factor: Factor, moments: AnyMoments, rows: Source | None, options: Options
) -> Integers:
    """Return the doubtful columns of a factor that took the numbers as they are stored."""
    if options.tol is not None or not doubtful.are_possible(factor, moments):
        return NO_COLUMNS
    options = replace(options, doubtful="drop", solver="direct", min_norm=True, log=SILENT)
    without = factorise(moments, rows, options)
    if without.rank >= factor.rank:
        return NO_COLUMNS
    null = without.null
    columns = np.sort(null.free[(null.ratios > DOUBLE_TOL) | null.is_residue])
    return columns[factor.kept[columns]]
