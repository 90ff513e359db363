"""The formulas for classical, robust and clustered errors."""

from dataclasses import dataclass, field

import numpy as np

from .._runtime import memory
from .._runtime.jit import Floats, Integers, Mask
from .._solve.columns import batches
from .._solve.iteration.krylov import USE_DIRECT
from .._solve.variances import Leverage
from .estimates import Estimates
from .groups import Clusters
from .nested import counted_coefficients
from .scores import products
from .training import Training

COV_TYPES = "classical", "HC0", "HC1", "HC2", "HC3", "cluster"

_POWERS = {"HC2": 0.5, "HC3": 1.0}  # Of 1 − h, which divides the residuals.
_MOST_WORK = 2e11  # Multiply-adds; minutes.
_WORK_PER_ROW = 10  # For one coefficient's scores.
_BYTES_PER_COVARIANCE = 32  # The result, and the terms that are added to it.
_BYTES_PER_ENTRY_OF_COLUMN = 100  # A column of G⁻ is copied and packed.
_BYTES_PER_SCORE = 32  # Of a cluster, which threads and chunks each sum.
_CHOOSE_FEWER = "Pass the coefficients that you need as columns=."


@dataclass
class Errors:
    """Of some coefficients, in scaled units, with a first axis for the targets."""

    values: Floats  # Their covariances, or only their variances.
    df: int  # Of Student's t.
    cluster_counts: list[int] = field(default_factory=list)
    is_nested: Mask | None = None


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
    if len(places) < k:
        some, found.values = found.values, np.full((t, k, k) if is_full else (t, k), np.nan)
        found.values[np.ix_(np.arange(t), *[places] * (1 + is_full))] = some
    return found


def _classical(
    estimates: Estimates, training: Training | None, chosen: Integers, is_full: bool
) -> Errors:
    factor, df = estimates.factor, estimates.df_resid
    if is_full or not factor.is_exact:  # Each column then takes a solve.
        _check_work(len(chosen), factor.work)
    if training is not None:
        training.tally(chosen[:0])
    if not len(chosen):
        values = np.empty((0,) * (1 + is_full))
    else:
        values = factor.inverse_block(chosen) if is_full else factor.inverse_diagonal(chosen)
    return Errors(np.multiply.outer(estimates.residual_squares / max(df, 1), values), df)


def _robust(
    estimates: Estimates, training: Training, chosen: Integers, kind: str, is_full: bool
) -> Errors:
    moments, df, k = estimates.moments, estimates.df_resid, len(chosen)
    m, n, t = moments.n_rows, moments.n_design, moments.n_targets
    _check_work(k, estimates.factor.work + _WORK_PER_ROW * m * t)
    cells = training.most_cells
    if is_full:
        memory.require(
            float(k) * (_BYTES_PER_ENTRY_OF_COLUMN * n + _BYTES_PER_SCORE * cells * t),
            f"The {kind} covariance matrix of {k:,} coefficients among {n:,}",
            _CHOOSE_FEWER,
        )
    leverage = leverage_of(estimates, near_one=True) if kind in _POWERS and k else None
    pieces = [slice(None)] if is_full or not k else batches(k, max(n, cells * t))
    tallies = (
        training.tally(chosen[some], is_full, leverage, _POWERS.get(kind, 0)) for some in pieces
    )
    if kind != "cluster":
        meat = np.concatenate([tally.meat for tally in tallies], axis=1)
        return Errors(meat * (m / max(df, 1)) if kind == "HC1" else meat, df)
    meats = []
    for tally in tallies:
        assert tally.clusters is not None
        clusters = tally.clusters
        meats.append(_between(clusters, t, is_full))
    free = m - counted_coefficients(estimates, clusters)
    meat = np.concatenate(meats, axis=1) * ((m - 1) / max(free, 1))
    return Errors(meat, min(clusters.counts) - 1, clusters.counts, clusters.is_nested)


def _between(clusters: Clusters, n_targets: int, is_full: bool) -> Floats:
    """Sum the products of the clusters' scores, each set of G of them times G / (G − 1)."""
    if min(clusters.counts) < 2:
        raise ValueError(
            "groups has only one cluster among the rows of positive weight, and clustered errors "
            'need at least two. Pass finer labels, or use cov_type="HC1".'
        )
    terms = (
        sign * len(S) / (len(S) - 1) * products(S.reshape(len(S), n_targets, -1), is_full)
        for sign, S in clusters.terms()
    )
    return sum(terms, np.zeros(()))


def leverage_of(estimates: Estimates, *, near_one: bool) -> Leverage:
    factor, m = estimates.factor, estimates.moments.n_rows
    if not factor.is_exact and m * factor.work > _MOST_WORK:
        raise ValueError(
            f"This model was solved by iterating, so leverage would take a solve for each of its "
            f'{m:,} rows. {USE_DIRECT} For errors, "HC1" and "cluster" need no leverage.'
        )
    return Leverage(factor, near_one)


def _check_work(count: int, each: float) -> None:
    """Refuse to spend minutes on many coefficients that were probably not wanted."""
    if count > (most := max(int(_MOST_WORK / max(each, 1)), 100)):
        raise ValueError(
            f"These errors take a solve for each of {count:,} coefficients, about "
            f"{count * each:.0e} multiply-adds in all. {_CHOOSE_FEWER} One call takes up to "
            f"{most:,}."
        )
