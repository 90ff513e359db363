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
from ..._solve.options import Options
from ..._solve.refinement import ITERATED_ERROR
from ..data import Data
from ..plan import plan_leave_one_out
from ..reading import SPARSE
from .dual import Dual
from .primal import Primal
from .trial import Trial, check_enough_rows

Preparation: TypeAlias = Callable[[], Primal | Dual]

_MOST_BUDGETS = 2  # Times the budget of one factor, for all the penalties together.
_WORK_PER_TERM = 3  # The inverse on a factor's pattern takes twice as long again as the factor.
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
    methods, trials = list(_methods(rows, options, len(alphas))), []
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


def _methods(rows: Source, options: Options, n_alphas: int) -> Iterator[Preparation]:
    """Yield the attempts of the plan, each prepared when it is first needed."""
    data = Data.of(rows, options)
    reader = rows.reader if isinstance(rows, LocalRows) else None
    check_enough_rows(data.n_rows, reader.ones if reader else data.moments(SPARSE).ones)
    most_work = _MOST_BUDGETS * options.budgets.most_work / n_alphas / _WORK_PER_TERM
    dual_work = Dual.work(reader) / _WORK_PER_TERM if reader else math.inf
    for attempt in plan_leave_one_out(data.pattern, options, most_work, dual_work):
        if attempt.method == "dual":
            yield functools.cache(functools.partial(Dual.of, cast(Reader, reader), options))
        else:
            yield functools.partial(Primal, data, attempt, options)


def _most_certain(methods: list[Preparation], alpha: float, keeps_errors: bool) -> Trial:
    """Try the methods in turn until one has its digits. One that is too costly leaves the list."""
    trials: list[Trial] = []
    refusal = None
    for prepare in list(methods):
        try:
            trial = prepare().trial(alpha, keeps_errors)
        except MemoryError as error:
            trial, refusal = None, error
        if trial is None:
            methods.remove(prepare)
            continue
        trials.append(trial)
        if trial.uncertainty <= ITERATED_ERROR:
            break
    if not trials:
        raise MemoryError(_UNAFFORDABLE) from refusal
    return min(trials, key=lambda trial: trial.uncertainty)


def wide_leverages(reader: Reader, options: Options) -> Floats | None:
    """Return the leverages under a penalty by way of X·Xᵀ, or None if that does not suit X."""
    most_work = _MOST_BUDGETS * options.budgets.most_work
    if Dual.work(reader) > most_work or reader.n_weighted_rows <= reader.ones:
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
