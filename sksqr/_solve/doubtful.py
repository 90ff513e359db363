"""Find the columns that only the data's rounding may have made independent.

Numbers have usually been through a text file, float32, a scaler or a projection, each of which
rounds far more than a double does. With v the combination that takes the other columns out of a
column, and D the columns' norms, there are three signs of that:

- The column is a *residue*: it is tiny in the caller's units, as sin(πt) is at whole t.
- It is *isolated*: ‖A·v‖ / ‖D·v‖ is tiny, and far below that of the columns in v. Powers of a
  variable, and other graded bases, have no such gap.
- That ratio is within the rounding of X's dtype.

Whole numbers are exact, so a v that has no other columns shows neither of the last two.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._kernels.csr import SparseDD
from .._kernels.dd import DD, column_dots
from .._kernels.loading import GREATEST, LEAST
from .._kernels.powers import ldexp
from .._rows.moments import Statistics, largest_entries
from .._runtime.jit import Floats, Integers, Mask
from .centring import centred_norms, column_sums
from .columns import NO_COLUMNS, batches, column_norms, unit_vectors
from .factor import Factor
from .null_space import NullSpace
from .null_vectors import with_null_vectors
from .problem import Problem
from .small_rows import is_contradicted

# Given a tol and some columns to leave out, factors the others. Those get no null vector.
Factoriser: TypeAlias = Callable[[float, Integers], Factor]

# An isolated column's ratio is below the first, and the second times below that of the others.
ISOLATED, _GAP = 1e-6, 1e3
_APART = 0.1  # If this share of v lies in well-conditioned columns, the rest hide no gap.
_STEEPEST = 1e4  # Of a graded basis's steps. Each power of ten years adds 1/3000 of the last.
# A factor with such a tol drops the isolated columns and keeps those in their v. The gap is wide
# enough for one of these to fall into it.
_CUTS = (ISOLATED, ISOLATED / _GAP, ISOLATED / _GAP**2)
# What a residue adds has a root mean square below the first, and below the second times the largest
# column's. The residue itself may be the third times larger, if it leans on other columns.
_RESIDUE, _RESIDUE_SHARE, _LEANING = 1e-10, 1e-12, 1e4
_PER_ROW = 1e-15  # The first two are at least this for each row, as the error of πt grows with t.
_MARGIN = 5  # A factor's amplification is an estimate, which can be this much too low.


def are_possible(factor: Factor, data: Statistics) -> bool:
    """Whether a factor could have kept a doubtful column. An ordinary fit goes no further."""
    amplification = _MARGIN * max(factor.amplification, 1.0)
    if amplification * max(ISOLATED, data.default_tol) > 1:
        return True
    least_added = float(factor.gram.exponents.min()) - 1 - math.log2(amplification)
    return least_added < math.log2(_residue_size(data) * math.sqrt(data.total_weight))


def _residue_size(data: Statistics, least: float = _RESIDUE) -> float:
    return max(least, _PER_ROW * data.n_rows)


def residues(factor: Factor, without: Factoriser, problem: Problem, data: Statistics) -> NullSpace:
    """Return a vector for each residue. Those that depend on each other count too."""
    gram, root = problem.gram, math.sqrt(data.total_weight)
    leaning = _MARGIN * max(factor.amplification, 1.0)
    norms = centred_norms(gram)
    with np.errstate(over="ignore"):
        largest = float(ldexp(norms, gram.exponents).max())
        bound = min(_residue_size(data) * root, _residue_size(data, _RESIDUE_SHARE) * largest)
        bounds = ldexp(bound, -gram.exponents)
    is_tiny = (norms > 0) & (norms / min(leaning, _LEANING) < bounds)
    # A column is not tiny just because its rows are light.
    survey, is_full = data.survey[:, : gram.width], data.is_full[: gram.width]
    spreads = np.where(is_full, survey[GREATEST] / 2 - survey[LEAST] / 2, largest_entries(survey))
    is_tiny &= spreads < _LEANING * _residue_size(data) * math.sqrt(data.n_rows)
    if not len(tiny := np.flatnonzero(is_tiny)):
        return NullSpace.empty(gram)
    others = without(gram.tol, tiny)
    added, is_independent, _ = additions(others, problem, tiny, DD.zeros(gram.width, 0))
    columns = tiny[is_independent & (added < bounds[tiny])]
    return _as_constants(problem, columns, gram.norms[columns] > _GAP * norms[columns])


def _as_constants(problem: Problem, columns: Integers, has_offset: Mask) -> NullSpace:
    """Return the vectors that these columns would have if they were constant, or else empty.

    A residue's computed vector fits noise to noise, and would tie it to every other column.
    """
    gram = problem.gram
    entries = DD.of(np.tile([0.0, 1.0], (len(columns), 1)))  # For the ones, and for the column.
    if (sums := column_sums(gram)) is not None:
        entries[has_offset, :1] = -(sums[columns[has_offset]] / sums[:1])
    N = SparseDD.of(entries)
    N = replace(N, columns=N.columns * columns[N.rows].astype(np.uint32), width=gram.width)
    null = NullSpace.of(N, columns, gram)
    return null.with_residuals(has_offset * null.misses_by(gram) / null.growths)


def additions(
    factor: Factor, problem: Problem, columns: Integers, B: DD
) -> tuple[Floats, Mask, Floats]:
    """Take a factor's columns out of these. Return ‖A·v‖, whether that is over tol, and vᵀB."""
    gram, found = problem.gram, []
    for some in batches(len(columns), gram.width):
        V = factor.project_out(problem, unit_vectors(gram.width, columns[some]), precise=False).Z
        misses = np.sqrt(np.abs(column_dots(V, gram.times(V))))
        found.append((misses, misses > gram.tol * gram.growths(V.hi), (V.T @ B).hi))
    misses, is_independent, products = map(np.concatenate, zip(*found, strict=True))
    return misses, is_independent, products


def nearly_dependent(
    without: Factoriser, problem: Problem, data: Statistics, excluded: Integers
) -> NullSpace:
    """Return vectors for some more columns that are isolated, or within the dtype's rounding."""
    factor = without(problem.gram.tol, excluded)
    for tol in sorted({*_CUTS, data.default_tol} - {problem.gram.tol}, reverse=True):
        if _MARGIN * factor.amplification * tol < 1 or is_ill_only_in_whole_numbers(factor, data):
            break
        loose = with_null_vectors(without(tol, excluded), problem.rows, excluded)
        if len(null := _of_rounding(loose, problem, data)):
            return null
    return NullSpace.empty(problem.gram)


def is_rounded(null: NullSpace, misses: Floats, factor: Factor, data: Statistics) -> Mask:
    """Mark the vectors that cancel among columns other than whole numbers, given each ‖A·v‖.

    A computed vector has stray entries in unrelated columns. It could do without any of those.
    """
    N = null.vectors
    distances = null.norms / _conditions(factor, null.norms)
    needed = replace(null, vectors=N.where(np.abs(N.hi) * distances[N.columns] >= misses[N.rows]))
    return np.asarray(_GAP * misses < needed.sizes_by(null.norms * ~data.is_whole))


def is_ill_only_in_whole_numbers(factor: Factor, data: Statistics) -> bool:
    """Whether only whole numbers, such as years and their squares, are close to dependent."""
    samples = factor.samples().hi[~data.is_whole]  # The norms of its rows estimate √G⁻ᵢᵢ.
    return bool(_MARGIN * np.linalg.norm(samples) < _GAP)


def _of_rounding(loose: Factor, problem: Problem, data: Statistics) -> NullSpace:
    """Return those of a loose factor's null vectors that look like a rounded dependence."""
    gram, null = problem.gram, loose.null
    # Dummies or a time stamp may stand in for the ones, and so hide that an offset is all there is.
    if gram.ones and 0 in null.free:
        null = null.freeing(null.any_but_the_first())
    has_fractions = null.sizes_by(null.norms * ~data.is_whole) > 0
    null = null[has_fractions | (null.ratios > gram.tol) | null.uses_first]
    if loose.is_exact and not loose.is_in_order:
        null = null.freeing(null.last_columns())
    # The sketch that measured them is good to a small factor, and G then gives the digits.
    null = null[~((null.residuals > 0) & (null.residuals < gram.tol / 10 / _MARGIN))]
    misses = null.misses_by(gram)
    is_suspect = is_rounded(null, misses, loose, data) & (misses > gram.tol / 10 * null.growths)
    null = null.with_residuals(misses / np.maximum(null.growths, np.finfo(float).tiny))[is_suspect]
    null = null[is_doubtful(null, loose, data)]
    # A few huge rows isolate a column too, but the other rows then tell it apart.
    is_real = problem.rows is not None and is_contradicted(null, problem, data)
    return null.take(NO_COLUMNS) if is_real else null


def is_doubtful(null: NullSpace, factor: Factor, data: Statistics) -> Mask:
    """Mark the vectors within the dtype's rounding, and those isolated in a factor's columns."""
    N, norms = null.vectors, centred_norms(factor.gram)
    misses, sizes = null.ratios * null.growths, null.sizes_by(norms)
    is_within_dtype, is_tiny = null.ratios <= data.default_tol, misses < ISOLATED * sizes
    # Shares add up to the dummies, although a time stamp is close to both sums.
    conditions = _conditions(factor, norms)
    has_gap = null.sizes_by(factor.kept * norms / conditions) > _APART * sizes
    if factor.is_exact and (is_tiny & ~has_gap & ~is_within_dtype).any():  # It may be a close call.
        conditions = np.maximum(norms * np.sqrt(factor.inverse_diagonal(np.arange(N.width))), 1.0)
    # A column counts by its share of v, so unrelated ones hide no gap, however ill-conditioned.
    largest = N.over_rows(np.maximum, np.abs(N.hi) * norms[N.columns], 0.0)
    has_gap |= _GAP * misses * null.sizes_by(norms * conditions) < sizes * largest
    is_graded = null.sizes_by(factor.kept * norms / conditions) < _STEEPEST * misses
    return np.asarray(is_within_dtype | (is_tiny & has_gap & ~is_graded))


def _conditions(factor: Factor, norms: Floats) -> Floats:
    """Estimate each kept column's norm over its distance from the others, which is 1/√G⁻ᵢᵢ.

    An iteration knows only T's part of G⁻.
    """
    samples = factor.null.cleared(factor.samples())
    return np.asarray(np.maximum(norms * column_norms(samples.hi.T), 1.0))
