"""Which columns depend on which: aliases, and the notes under a table."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from .._fit.dependencies import Dependencies
from .._fit.fit import Fit
from .._kernels.powers import unscaled
from .._runtime.jit import Integers
from .._solve.implicit import USE_DIRECT
from .design import Design
from .estimates import Estimates
from .parts import PREFIX_END

_LONGEST_RUN = 3  # More names in a row with one stem are given by the first and the last.
_MOST_RUNS = 6


def dependencies_of(fit: Fit) -> Dependencies:
    if not fit.factor.is_rank_known:
        raise ValueError(
            "This model was solved by iterating, which did not find every dependent column. "
            + USE_DIRECT
        )
    return Dependencies.of(fit)


def combinations(found: Dependencies, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """Return for each dropped column the multiples of the kept ones that give it."""
    if len(set(names)) < len(names):
        counts = Counter(names)
        names = [f"{name}[{j}]" if counts[name] > 1 else name for j, name in enumerate(names)]
    null, exponents = found.null.freeing(found.dropped), found.exponents
    N = null.vectors.sorted()
    N = N.where((N.columns != null.free[N.rows]) & (N.hi != 0))
    units = exponents[null.free][N.rows] - exponents[N.columns]
    multiples = unscaled(-N.hi, units, "A multiple").tolist()
    terms, starts = [names[j] for j in N.columns.tolist()], N.starts.tolist()
    spans = {int(j): slice(starts[i], starts[i + 1]) for i, j in enumerate(null.free)}
    return {
        names[j]: dict(zip(terms[spans[j]], multiples[spans[j]], strict=True))
        for j in sorted(spans)
    }


def notes(
    estimates: Estimates, design: Design, shown: Integers, labels: Sequence[str]
) -> Iterator[str]:
    """Say what each unidentified coefficient among those `shown` is tied to."""
    if estimates.moments.ones and len(own := estimates.constants[1:]):
        yield (
            f"X has its own constant column, {listed_names(own, design.names)}, beside the "
            "intercept. Remove it, or set fit_intercept=False."
        )
    by_tie: dict[tuple[int, ...], dict[int, str]] = {}
    for j, label in zip(shown.tolist(), labels, strict=True):
        if not estimates.factor.is_identified[j]:
            by_tie.setdefault(tuple(estimates.fit.tied_to(j).tolist()), {})[j] = label
    for tie, members in by_tie.items():
        subject = listed_names(np.array(list(members)), members)
        subject += " is not identified: it is" if len(members) == 1 else " are not identified:"
        others = np.array([j for j in tie if len(members) > 1 or j not in members])
        if not len(others):
            yield f"{subject} zero in every row."
        elif set(tie) == set(members):
            yield f"{subject} they are tied to each other."
        elif len(members) == 1:
            yield f"{subject} tied to {listed_names(others, design.names)}."
        else:
            yield f"{subject} they are part of a tie among {listed_names(others, design.names)}."


def listed_names(columns: Integers, names: Sequence[str] | dict[int, str]) -> str:
    """Join names, with the levels of one effect as a run."""
    runs: list[tuple[str, int]] = []
    for _, group in itertools.groupby((names[j] for j in columns.tolist()), _stem):
        run = list(group)
        is_long = len(run) > _LONGEST_RUN
        runs += (
            [(f"{run[0]} … {run[-1]} ({len(run):,} columns)", len(run))]
            if is_long
            else [(name, 1) for name in run]
        )
    texts = [text for text, _ in runs[:_MOST_RUNS]]
    if more := sum(count for _, count in runs[_MOST_RUNS:]):
        texts.append(f"{more:,} more")
    return joined(texts)


def joined(texts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def _stem(name: str) -> str:
    """Return a name without its level: `firm` for `firm_12` or `step__firm_12`, `x` for `x12`."""
    prefix, end, plain = name.rpartition(PREFIX_END)
    return prefix + end + (plain.rpartition("_")[0] or re.sub(r"\d+$", "", plain))
