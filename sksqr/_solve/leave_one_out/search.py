"""Try each penalty by the cheaper of two methods, and keep the best.

`primal` factors XᵀX, sparse or dense, and `dual` factors a dense X·Xᵀ. They lose digits on
different input, so a wide X that defeats one is given to the other.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from ..._rows import Source
from ..._rows.local import LocalRows
from ..._rows.reader import Reader
from ..._runtime.jit import Floats
from ..._runtime.warn import warn
from ..options import Options
from ..refinement import ITERATED_ERROR
from ..route import forced
from .dual import Dual
from .primal import Primal
from .trial import Trial

# Prepares a method when it is first needed. It gives None if the method is not affordable.
Preparation: TypeAlias = Callable[[], Primal | Dual | None]

_MOST_WORK = 2e12  # Multiply-adds in double-double for all the penalties: about ten minutes.
_WORK_PER_TERM = 3  # The inverse on a factor's pattern takes twice as long again as the factor.
_WORK_PER_ENTRY = 100  # Forming and ordering XᵀX takes this much for each of its entries.
_QUICK_ENTRIES = 3e6  # An XᵀX of this many is formed and ordered in a fraction of a second.
_LONG_ROW = 20  # Shorter rows give XᵀX at most ten entries for each of X's.
_GROWTH = 4  # From one sample of the rows to the next, so that all add a third to the cost at most.
_TIE = 1e-14  # Scores that differ by a smaller share differ only by rounding.
_USELESS = 0.1  # At this uncertainty the errors may have no correct digit.
_UNAFFORDABLE = (
    "Exact leave-one-out needs a factor of XᵀX or of X·Xᵀ for each alpha, and here either would "
    "take more memory than is available, or over ten minutes in all. Use "
    'GridSearchCV(QRLeastSquares(), {"alpha": alphas}), whose fits can iterate instead.'
)


class Choice(NamedTuple):
    """With a column or an entry for each target."""

    alphas: Floats
    coefficients: Floats
    scores: Floats  # Minus the mean of the squared errors, over all the rows.
    squares: Floats | None  # By row, target and penalty, if they were asked for.


def search(
    rows: Source, alphas: list[float], options: Options, per_target: bool, keeps_errors: bool
) -> Choice:
    """Choose the penalty of least error, or the first of several that tie."""
    methods, trials = _plan(rows, options, len(alphas)), []
    for alpha in alphas:
        trials.append(trial := _most_certain(methods, alpha, keeps_errors))
        options.log.say(f"alpha={alpha:g}: root mean squared error {_pooled_error(trial):.6g}")
    uncertainties = {alpha: trial.uncertainty for alpha, trial in zip(alphas, trials, strict=True)}
    is_useless = np.array([not trial.uncertainty < _USELESS for trial in trials])
    if is_useless.all():
        raise ValueError(_lost_digits(uncertainties))
    if max(uncertainties.values()) > ITERATED_ERROR:
        warn(_lost_digits(uncertainties))

    # Roots of mean squares are compared, since the squares could overflow.
    errors = np.array([trial.norms / math.sqrt(trial.n_rows) for trial in trials])
    if not per_target:
        errors[:] = [[_pooled_error(trial)] for trial in trials]
    errors[is_useless] = np.nan
    chosen = (errors <= (1 + _TIE) * np.nanmin(errors, axis=0)).argmax(axis=0)
    first, *others = np.unique(chosen)
    coefficients = trials[first].coefficients()
    for i in others:
        coefficients[:, chosen == i] = trials[i].coefficients()[:, chosen == i]

    with np.errstate(over="ignore"):
        scores, squares = -np.square(errors[chosen, np.arange(len(chosen))]), None
        if keeps_errors:
            squares = np.stack([cast(Floats, trial.errors) for trial in trials], axis=2)
            squares *= squares
            squares[:, :, is_useless] = np.nan
    return Choice(np.array(alphas)[chosen], coefficients, scores, squares)


def _pooled_error(trial: Trial) -> float:
    return math.hypot(*trial.norms) / math.sqrt(trial.n_rows * len(trial.norms))


def _most_certain(methods: list[Preparation], alpha: float, keeps_errors: bool) -> Trial:
    """Try the methods in turn until one has its digits."""
    trials: list[Trial] = []
    refusal = None
    for prepare in methods:
        try:
            if (method := prepare()) is not None:
                trials.append(method.trial(alpha, keeps_errors))
        except MemoryError as error:
            refusal = error
        if trials and trials[-1].uncertainty <= ITERATED_ERROR:
            break
    if not trials:
        raise MemoryError(_UNAFFORDABLE) from refusal
    return min(trials, key=lambda trial: trial.uncertainty)


def _plan(rows: Source, options: Options, n_alphas: int) -> list[Preparation]:
    """Return the methods that may be affordable, the cheapest first."""
    route = forced()
    most_work = _MOST_WORK / n_alphas if route.rescue_work is None else route.rescue_work
    by_primal = functools.cache(lambda: _primal(rows, options, most_work))
    if not isinstance(rows, LocalRows) or route.is_dense or route.longest_row is not None:
        return [by_primal]
    reader = rows.reader
    if (work := Dual.work(reader)) > most_work:
        return [by_primal]
    by_dual = functools.cache(lambda: Dual.of(reader, options))
    if _WORK_PER_ENTRY * _gram_entries(reader) < work and (cheaper := _primal(rows, options, work)):
        return [lambda: cheaper, by_dual]
    return [by_dual, by_primal]


def _primal(rows: Source, options: Options, most_work: float) -> Primal | None:
    most_terms = most_work / _WORK_PER_TERM
    try:
        if any(Primal.of(some, options, most_terms) is None for some in _samples(rows, most_terms)):
            return None
        return Primal.of(rows, options, most_terms)
    except MemoryError as error:
        options.log.say(str(error))
        return None


def _samples(rows: Source, most_terms: float) -> Iterator[LocalRows]:
    """Yield growing samples of long sparse rows, whose XᵀX is costly even to form.

    More rows only add fill. So a sample whose factor is not affordable settles it for all of them.
    """
    if not isinstance(rows, LocalRows) or not rows.reader.is_sparse:
        return
    reader = rows.reader
    if reader.entries < _LONG_ROW * reader.n_rows or reader.n_features**3 / 6 <= most_terms:
        return
    count = int(math.log(max(_gram_entries(reader) / _QUICK_ENTRIES, 1), _GROWTH))
    for power in range(count, 0, -1):
        X = reader.X[:: _GROWTH**power]
        if reader.weights is not None:
            X = X[reader.weights[:: _GROWTH**power] > 0]
        if X.shape[0] > 1:
            yield LocalRows(Reader(X))


def _gram_entries(reader: Reader) -> float:
    """Estimate the entries in a triangle of XᵀX, as if no two rows shared a pair of columns."""
    return min(float(reader.entries) ** 2 / reader.n_rows, float(reader.width) ** 2) / 2


def wide_leverages(reader: Reader, options: Options) -> Floats | None:
    """Return the leverages under a penalty by way of X·Xᵀ, or None if that does not suit X."""
    if Dual.work(reader) > _MOST_WORK or reader.statistics()["n_rows"] <= reader.ones:
        return None
    return Dual.of(reader, options).leverages(options.alpha)


def _lost_digits(uncertainties: dict[float, float]) -> str:
    doubtful = {alpha: u for alpha, u in uncertainties.items() if u > ITERATED_ERROR}
    useless = [alpha for alpha, u in doubtful.items() if u >= _USELESS]
    outcome = f"may have a relative error of {max(doubtful.values()):.0e}"
    if useless:
        outcome = f"are inexact, and for {_listed(useless)}, which cannot be chosen, they are lost"
    return (
        f"For alpha = {_listed(doubtful)} the leave-one-out errors {outcome}: some row's leverage "
        "is within rounding of 1, or some columns are within rounding of dependent. Use larger "
        "alphas, scale the columns, or narrow the range of sample_weight."
    )


def _listed(alphas: Iterable[float]) -> str:
    return ", ".join(f"{alpha:g}" for alpha in alphas)
