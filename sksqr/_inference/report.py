"""From errors to a table: tests, intervals, and the words around them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from .._kernels.powers import ldexp
from .._runtime.jit import Floats, Integers
from .._solve.iteration.krylov import USE_DIRECT
from . import ties
from .design import Design
from .errors import Errors
from .estimates import Estimates
from .table import Summary, listed, shown_rows

_ZERO = 1e-20  # A column's share of y below this is the arithmetic's noise.


def report(
    design: Design,
    estimates: Estimates,
    chosen: Integers,
    names: NDArray[Any],
    found: Errors,
    kind: str,
    level: float,
) -> Summary:
    coef, df = estimates.coef[:, chosen], found.df if found.df > 0 else np.nan
    with np.errstate(all="ignore"):
        stderr = ldexp(np.sqrt(found.values), estimates.units(chosen))
        t, half_width = coef / stderr, stats.t.isf((1 - level) / 2, df) * stderr
        # An exact fit has no errors, and then a coefficient of zero has no t.
        sizes = np.abs(ldexp(coef, -estimates.units(chosen)))
        t[(stderr == 0) & (sizes < _ZERO)] = np.nan
        arrays = (
            coef,
            stderr,
            t,
            2 * stats.t.sf(np.abs(t), df),
            coef - half_width,
            coef + half_width,
        )
    r_squared, shown = estimates.r_squared(), shown_rows(len(chosen))
    notes = (
        *ties.notes(estimates, design, chosen[shown], names[shown].tolist()),
        *_caveats(estimates, chosen, found),
    )
    coef, stderr, t, p, low, high = (array[0] if estimates.is_flat else array for array in arrays)
    return Summary(
        names=names,
        coef=coef,
        stderr=stderr,
        t=t,
        p=p,
        low=low,
        high=high,
        identified=estimates.factor.is_identified[chosen],
        level=level,
        n_rows=estimates.moments.n_rows,
        df_resid=estimates.df_resid,
        df_t=found.df,
        r_squared=float(r_squared[0]) if estimates.is_flat else r_squared,
        head=(_sizes(estimates, r_squared), _kind(kind, found)),
        notes=notes,
    )


def _sizes(estimates: Estimates, r_squared: Floats) -> str:
    moments, factor = estimates.moments, estimates.factor
    most, least = ("at most ", "at least ") if not factor.is_rank_known else ("", "")
    return (
        f"{moments.n_rows:,} rows, rank {most}{factor.rank - moments.ones:,}"
        f"{' plus the intercept' * moments.ones}, {least}{estimates.df_resid:,} residual degrees "
        f"of freedom, {'' if len(estimates.constants) else 'uncentred '}R² {listed(r_squared)}"
    )


def _kind(kind: str, found: Errors) -> str:
    if kind != "cluster":
        return f"Standard errors: {kind}{'' if kind == 'classical' else ' (robust)'}"
    counts = " and ".join(f"{count:,}" for count in found.cluster_counts)
    return (
        f"Standard errors: clustered, in {counts} clusters; t has {found.df:,} degrees of freedom"
    )


def _caveats(estimates: Estimates, chosen: Integers, found: Errors) -> Iterator[str]:
    factor, has_error = estimates.factor, ~np.isnan(found.values).all(axis=0)
    if (has_error & ~factor.is_identified[chosen]).any():
        yield (
            'Under solution="basic", the numbers of a coefficient that is not identified describe '
            "a contrast with the dropped columns, and change with the columns' order."
        )
    if not factor.is_rank_known:
        yield (
            "The model was solved by iterating, which did not find the rank. The degrees of "
            f"freedom are a lower bound, so the errors may be too large. {USE_DIRECT}"
        )
    if estimates.df_resid <= 0:
        yield "No residual degrees of freedom are known to be left, so there are no errors."
    if found.is_nested is not None and (count := (found.is_nested[chosen] & has_error).sum()):
        yield (
            f"{count:,} of these columns lie wholly inside one cluster. Their errors leave out "
            "that cluster's own noise, and are too small."
        )
    if count := (found.values < 0).any(axis=0).sum():
        yield (
            f"Two-way clustering gave {count:,} of these coefficients a negative variance, as it "
            "can with few clusters, so their errors are NaN. Cluster one way."
        )
