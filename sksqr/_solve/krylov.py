"""Preconditioned conjugate gradients on normal equations that may be singular."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._rows.operator import dot
from .._runtime.jit import Floats

GramTimes: TypeAlias = Callable[[Floats], tuple[Floats, float]]  # v ↦ G·v and vᵀG·v

# One run gains at most this factor. Further on, its recurrences drift from the true residual.
REDUCTION = 1e-8


class Run(NamedTuple):
    x: Floats
    n_steps: int
    fitted_squares: float  # xᵀG·x
    least_eigenvalue: float  # Of M⁻¹G, among the directions that the run has met.
    is_on_pace: bool


def conjugate_gradients(
    gram_times: GramTimes,
    precondition: Callable[[Floats], Floats],
    b: Floats,
    *,
    noise: float,
    budget: int,
    grace: int,
    is_enough: Callable[[Floats, float], bool],
) -> Run:
    """Approach G·x = b until `is_enough(residual, xᵀG·x)`, or as far as one run safely can.

    Rounding puts about noise·√(xᵀG·x) of the residual into G's null space. Steps taken below that
    level run off along it, so the run stops there. It also stops if, after `grace` steps, it is
    behind the pace that would gain REDUCTION within `budget` steps.
    """
    x, residual = np.zeros(len(b)), b.copy()
    direction = precondition(residual).copy()
    size = first = least = dot(residual, direction)
    lengths: list[float] = []
    ratios: list[float] = []
    fitted, is_on_pace = 0.0, True
    while size > max(REDUCTION**2 * first, noise**2 * fitted):
        image, curvature = gram_times(direction)
        if not curvature > 0:
            break
        lengths.append(size / curvature)
        x += lengths[-1] * direction
        residual -= lengths[-1] * image
        fitted += lengths[-1] * size
        if is_enough(residual, fitted):
            break
        preconditioned = precondition(residual)
        previous, size = size, dot(residual, preconditioned)
        ratios.append(size / previous)
        direction *= ratios[-1]
        direction += preconditioned
        least = min(least, size)
        if len(lengths) >= grace and least > first * REDUCTION ** (2 * len(lengths) / budget):
            is_on_pace = False
            break
    return Run(x, len(lengths), fitted, _least_ritz_value(lengths, ratios), is_on_pace)


def _least_ritz_value(lengths: list[float], ratios: list[float]) -> float:
    """Return the least eigenvalue of the Lanczos matrix that the steps define."""
    if not lengths:
        return math.inf
    diagonal, ratio = 1 / np.array(lengths), np.array(ratios[: len(lengths) - 1])
    beside = np.sqrt(ratio) * diagonal[:-1]
    diagonal[1:] += ratio * diagonal[:-1]
    least = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0), tol=1e-300)[0]
    return max(float(least), float(diagonal.max()) * 1e-32)
