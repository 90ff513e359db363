"""The formulas for classical, robust and clustered errors."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._fit.variances import Leverage
from .._runtime import memory
from .._runtime.jit import Floats, Integers, Mask
from .._solve.columns import batches
from .._solve.factor import Factor
from . import doubts
from .constant import SUM_ERROR, counted_coefficients, regress
from .estimates import Estimates
from .scores import Tally, products, split_terms
from .training import Training

_POWERS = {"HC2": 0.5, "HC3": 1.0}  # Of 1 − h, which divides the residuals.
_MOST_WORK = 2e11  # Multiply-adds; minutes.
_WORK_FOR_SINGLETONS = 1e10  # Seconds. Uncounted singletons only make the errors a little larger.
_WORK_PER_ROW = 10  # For one coefficient's scores.
_BYTES_PER_COVARIANCE = 32  # The result, and the terms that are added to it.
_BYTES_PER_ENTRY_OF_COLUMN = 100  # A column of G⁻ is copied and packed.
_BYTES_PER_SCORE = 32  # Of a cluster, which threads and chunks each sum.
_CHOOSE_FEWER = "Pass the coefficients that you need as columns=."


@dataclass(kw_only=True)
class Errors:
    """Of some coefficients, in scaled units. `values` has a first axis for the targets."""

    values: Floats  # Their covariances, or only their variances.
    unit_variances: Floats  # What the variances would be under noise of variance 1.
    df: int  # Of Student's t.
    is_cancelled: Mask  # Whether, for some target, the variance was rounding and is now NaN.
    rests_on_few: Mask  # See `doubts.rests_on_few`.
    is_nested: Mask  # Whether the column lies inside one cluster.
    column_sums: Floats | None  # Those of [1, X], if the rows were read.
    n_singletons: int = 0
    cluster_counts: list[int] = field(default_factory=list)

    def among(self, places: Integers, count: int) -> "Errors":
        """Return these errors as those at some places among `count`. The others have none."""

        def spread(array: Any, fill: Any, axes: int = 1) -> Any:
            whole: Any = np.full(array.shape[:-axes] + (count,) * axes, fill)
            whole[..., *np.ix_(*[places] * axes)] = array
            return whole

        return replace(
            self,
            values=spread(self.values, np.nan, self.values.ndim - 1),
            unit_variances=spread(self.unit_variances, np.nan),
            is_cancelled=spread(self.is_cancelled, False),
            rests_on_few=spread(self.rests_on_few, False),
            is_nested=spread(self.is_nested, False),
        )


class _Sandwich(NamedTuple):
    """A robust variance of some coefficients before its small-sample factor, and its checks."""

    values: Floats
    terms: Floats  # By target and coefficient, the total size of the terms that were added up.
    unit_variances: Floats
    rests_on_few: Mask


def errors(
    estimates: Estimates, training: Training | None, chosen: Integers, kind: str, is_full: bool
) -> Errors:
    """Return the errors of some coefficients, with NaN for those that have none."""
    t, k = estimates.moments.n_targets, len(chosen)
    if is_full:
        each = f" for each of {t:,} targets" if t > 1 else ""
        cause = f"The covariance matrix of {k:,} coefficients{each}"
        way_out = f"{_CHOOSE_FEWER} summary gives their errors without it."
        memory.require(float(_BYTES_PER_COVARIANCE) * t * k * k, cause, way_out)
    places = np.flatnonzero(estimates.fit.has_variance[chosen] & (estimates.df_resid > 0))
    if kind == "classical":
        found = _classical(estimates, training, chosen[places], is_full)
    else:
        assert training is not None
        found = _robust(estimates, training, chosen[places], kind, is_full)
    return found if len(places) == k else found.among(places, k)


def _classical(
    estimates: Estimates, training: Training | None, chosen: Integers, is_full: bool
) -> Errors:
    factor, df = estimates.factor, estimates.df_resid
    _check_work(len(chosen), factor.work if is_full else factor.lookup_work)
    tally = None if training is None else training.tally(chosen[:0])
    if not len(chosen):
        values = np.empty((0,) * (1 + is_full))
    else:
        values = factor.inverse_block(chosen) if is_full else factor.inverse_diagonal(chosen)
    nowhere = np.zeros(len(chosen), np.bool_)
    return Errors(
        values=np.multiply.outer(estimates.residual_squares / max(df, 1), values),
        unit_variances=values.diagonal() if is_full else values,
        df=df,
        is_cancelled=nowhere,
        rests_on_few=nowhere,
        is_nested=nowhere,
        column_sums=None if tally is None else tally.column_sums,
    )


def _robust(
    estimates: Estimates, training: Training, chosen: Integers, kind: str, is_full: bool
) -> Errors:
    """Singletons have no residual, so they do not count towards the clusters or their rows."""
    t, df, pieces = estimates.moments.n_targets, estimates.df_resid, []
    for tally in _tallies(estimates, training, chosen, kind, is_full):
        pieces.append(_sandwich(tally, t, is_full))
    found = _Sandwich(*(np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True)))
    is_cancelled = _discard_rounding(estimates, found)

    m, clusters = tally.n_rows - tally.n_singletons, tally.clusters
    if clusters is None:
        correction = tally.n_rows / max(df, 1) if kind == "HC1" else 1.0
        counts, is_nested = [], np.zeros(len(chosen), np.bool_)
    else:
        counted = counted_coefficients(estimates, clusters, tally.column_sums)
        # A singleton without a column of its own is still among the counted coefficients.
        correction = (m - 1) / max(m - counted, df, 1)
        counts = [_count(sums, t) for sums in clusters.by_cluster()]
        df, is_nested = max(min(counts) - 1, 0), clusters.is_nested[chosen]
    return Errors(
        values=found.values * correction,
        unit_variances=found.unit_variances,
        df=df,
        is_cancelled=is_cancelled,
        rests_on_few=found.rests_on_few,
        is_nested=is_nested,
        column_sums=tally.column_sums,
        n_singletons=tally.n_singletons,
        cluster_counts=counts,
    )


def _tallies(
    estimates: Estimates, training: Training, chosen: Integers, kind: str, is_full: bool
) -> Iterator[Tally]:
    """Read the rows for as many coefficients at a time as memory allows."""
    moments, factor, k = estimates.moments, estimates.factor, len(chosen)
    m, n, t = moments.n_rows, moments.n_design, moments.n_targets
    _check_work(k, factor.work + _WORK_PER_ROW * m * t)
    sums = training.most_cells * (t + 1)  # For each coefficient.
    if is_full:
        memory.require(
            float(k) * (_BYTES_PER_ENTRY_OF_COLUMN * n + _BYTES_PER_SCORE * sums),
            f"The {kind} covariance matrix of {k:,} coefficients among {n:,}",
            _CHOOSE_FEWER,
        )
    power = _POWERS.get(kind, 0.0) if k else 0.0
    leverage = leverage_of(estimates, near_one=True) if power else None
    seeks_singletons = not estimates.is_exact_fit.all()  # Or else no row has a residual.
    for some in [slice(None)] if is_full or not k else batches(k, max(n, sums)):
        tally = training.tally(chosen[some], is_full, leverage, power, seeks_singletons)
        if not _are_singletons(factor, tally):
            # Some were fitted exactly by chance, as whole numbers can be. Leverage tells which.
            if tally.n_singletons * factor.lookup_work < _WORK_FOR_SINGLETONS:
                leverage = Leverage(factor, near_one=False)
            else:
                seeks_singletons = False
            tally = training.tally(chosen[some], is_full, leverage, power, seeks_singletons)
        yield tally


def _are_singletons(factor: Factor, tally: Tally) -> bool:
    """Check the presumed singletons at once: A must fit random numbers in their rows exactly."""
    if not tally.trial_squares:
        return True
    _, explained = regress(factor, tally.trial_products / tally.trial_squares**0.5)
    return abs(explained - 1) < SUM_ERROR


def _sandwich(tally: Tally, n_targets: int, is_full: bool) -> _Sandwich:
    unit_variances = tally.squares[n_targets:-1]
    if (clusters := tally.clusters) is None:
        terms, ways = [tally.meat], [(tally.concentrations, tally.n_rows - tally.n_singletons)]
    else:
        if min(clusters.counts) < 2:
            raise ValueError(
                "groups has only one cluster among the rows of positive weight, and clustered "
                'errors need at least two. Pass finer labels, or use cov_type="HC1".'
            )
        terms, ways = [], []
        for sums in clusters.by_cluster():
            terms.append(_between(sums, n_targets, is_full))
            z_squares = split_terms(sums, n_targets)[1]
            ways.append((np.square(z_squares).sum(axis=0), _count(sums, n_targets)))
        if len(ways) == 2:  # Both ways have counted the rows that share both labels.
            terms.append(-_between(clusters.sums, n_targets, is_full))
    marks = [doubts.rests_on_few(unit_variances, tally.of_singletons, *way) for way in ways]
    sizes = np.sum([np.abs(_variances(term)) for term in terms], axis=0)
    return _Sandwich(sum(terms[1:], terms[0]), sizes, unit_variances, np.any(marks, axis=0))


def _between(sums: Floats, n_targets: int, is_full: bool) -> Floats:
    """Sum the products of the scores of G clusters, times G / (G − 1)."""
    count = _count(sums, n_targets)
    return count / max(count - 1, 1) * products(split_terms(sums, n_targets)[0], is_full)


def _count(sums: Floats, n_targets: int) -> int:
    """Count the clusters that have a row other than singletons."""
    return int(np.count_nonzero(split_terms(sums, n_targets)[2]))


def _variances(values: Floats) -> Floats:
    return values if values.ndim == 2 else values.diagonal(0, 1, 2)


def _discard_rounding(estimates: Estimates, found: _Sandwich) -> Mask:
    """Put NaN for the variances that are only rounding, and mark their coefficients.

    Those of an exact fit really are zero, as its classical ones are.
    """
    values, is_exact_fit = found.values, estimates.is_exact_fit
    is_lost = doubts.is_rounding(estimates, _variances(values), found.terms, found.unit_variances)
    is_lost[is_exact_fit] = False
    values[is_lost] = np.nan
    if values.ndim == 3:
        values.swapaxes(1, 2)[is_lost] = np.nan
    else:  # Two-way clustering can give rounding either sign.
        values[is_exact_fit] = np.abs(values[is_exact_fit])
    return np.asarray(is_lost.any(axis=0))


def leverage_of(estimates: Estimates, *, near_one: bool) -> Leverage:
    estimates.factor.check_leverage_work(estimates.moments.n_rows, _MOST_WORK)
    return Leverage(estimates.factor, near_one)


def _check_work(count: int, each: float) -> None:
    """Refuse to spend minutes on many coefficients that were probably not wanted."""
    if count > (most := max(int(_MOST_WORK / max(each, 1)), 100)):
        raise ValueError(
            f"These errors take a solve for each of {count:,} coefficients, about "
            f"{count * each:.0e} multiply-adds in all. {_CHOOSE_FEWER} One call takes up to "
            f"{most:,}."
        )
