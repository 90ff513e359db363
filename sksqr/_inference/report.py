"""From errors to a table: tests, intervals, and the words around them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from .._kernels.powers import ldexp
from .._runtime.jit import Floats, Integers, Mask
from .._solve.implicit import USE_DIRECT
from . import ties
from .constant import constant_combination
from .design import Design
from .errors import Errors
from .estimates import Estimates
from .parts import missing_levels
from .table import Summary, listed, shown_rows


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
        # An exact fit's errors are rounding. A coefficient that is rounding too then has no t.
        sizes = np.abs(ldexp(coef, -estimates.units(chosen)))
        is_zero = sizes <= np.outer(estimates.rounding, np.sqrt(found.unit_variances))
        is_untestable = is_zero & estimates.is_exact_fit[:, None]
        t[is_untestable] = half_width[is_untestable] = np.nan
        arrays = (
            coef,
            stderr,
            t,
            2 * stats.t.sf(np.abs(t), df),
            coef - half_width,
            coef + half_width,
        )
    constant = constant_combination(estimates, found.column_sums)
    r_squared, shown = estimates.r_squared(constant), shown_rows(len(chosen))
    notes = (
        *ties.notes(estimates, design, chosen[shown], names[shown].tolist()),
        *_notes_on_model(design, estimates, chosen, found),
        *_notes_on_errors(names.tolist(), estimates, found, is_untestable),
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
        head=(_sizes(estimates, r_squared, constant is not None), *_kind(kind, found)),
        notes=notes,
        n_singletons=found.n_singletons,
        targets=None if estimates.is_flat else design.target_names,
    )


def _sizes(estimates: Estimates, r_squared: Floats, is_centred: bool) -> str:
    moments, factor = estimates.moments, estimates.factor
    most, least = ("at most ", "at least ") if not factor.is_rank_known else ("", "")
    return (
        f"{moments.n_rows:,} rows, rank {most}{factor.rank - moments.ones:,}"
        f"{' plus the intercept' * moments.ones}, {least}{estimates.df_resid:,} residual degrees "
        f"of freedom, {'' if is_centred else 'uncentred '}R² {listed(r_squared)}"
    )


def _kind(kind: str, found: Errors) -> Iterator[str]:
    if kind == "cluster":
        counts = " and ".join(f"{count:,}" for count in found.cluster_counts)
        yield (
            f"Standard errors: clustered, in {counts} clusters; t has {found.df:,} degrees of "
            "freedom"
        )
    else:
        yield f"Standard errors: {kind}{'' if kind == 'classical' else ' (robust)'}"
    if count := found.n_singletons:
        yield f"Fitted exactly: {count:,} singleton{'s' if count > 1 else ''} (leverage 1)"


def _notes_on_model(
    design: Design, estimates: Estimates, chosen: Integers, found: Errors
) -> Iterator[str]:
    factor, has_error = estimates.factor, ~np.isnan(found.values).all(axis=0)
    if columns := missing_levels(design.steps):
        yield (
            f"OneHotEncoder made NaN a level of {ties.joined(columns)}, so the rows with a missing "
            "value share one effect. If that is not meant, drop those rows before the fit."
        )
    if (has_error & ~factor.is_identified[chosen]).any():
        yield (
            'Under solution="basic", the numbers of a coefficient that is not identified describe '
            "a contrast with the dropped columns, and change with the columns' order."
        )
    # A column of zeros has no error under either solution.
    is_tied = ~factor.is_identified[chosen] & (factor.gram.norms[chosen] > 0)
    if estimates.fit.options.min_norm and estimates.df_resid > 0 and is_tied.any():
        yield (
            'A coefficient that is not identified has no error. Fit with solution="basic" to drop '
            "the dependent columns, and get errors for the contrasts with them."
        )
    if not factor.is_rank_known:
        yield (
            "The model was solved by iterating, which did not find the rank. The degrees of "
            f"freedom are a lower bound, so the errors may be too large. {USE_DIRECT}"
        )
    if estimates.df_resid <= 0:
        yield "No residual degrees of freedom are known to be left, so there are no errors."


def _notes_on_errors(
    names: list[str], estimates: Estimates, found: Errors, is_untestable: Mask
) -> Iterator[str]:
    def named(marks: Mask) -> str:
        """List the coefficients that are marked for any target."""
        return ties.listed_names(np.flatnonzero(np.atleast_2d(marks).any(axis=0)), names)

    is_negative = found.values < 0
    has_error = (found.values[~estimates.is_exact_fit] > 0).any(axis=0)
    units = "clusters" if found.cluster_counts else "rows"
    if is_untestable.any():
        yield (
            "The fit is exact to rounding. There is no test for a coefficient that is then zero: "
            f"{named(is_untestable)}."
        )
    if found.is_cancelled.any():
        cause = "cancel within every cluster, as with two clusters and an effect for each, or "
        yield (
            f"The residuals say nothing of the variance of {named(found.is_cancelled)}, so the "
            f"error is NaN. The scores {cause if found.cluster_counts else ''}are zero because the "
            'rows that matter are fitted exactly. Use more data, or cov_type="classical".'
        )
    if (is_nested := found.is_nested & has_error).any():
        yield (
            "The error of a column that lies wholly inside one cluster leaves out that cluster's "
            f"own noise, and is too small: {named(is_nested)}."
        )
    if (rests_on_few := found.rests_on_few & has_error & ~is_nested).any():
        yield (
            f"The error of a coefficient that rests mostly on one or two {units}, or on "
            "singletons, cannot measure their noise, and its p is likely to be too small: "
            f'{named(rests_on_few)}. Compare cov_type="classical".'
        )
    if is_negative.any():
        yield (
            f"Two-way clustering gave {named(is_negative)} a negative variance, as it can with few "
            "clusters, so the error is NaN. Cluster one way."
        )
