"""Warnings that point at the user's line."""

import inspect
import warnings

from sklearn.exceptions import ConvergenceWarning


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals["__name__"].startswith("sksqr."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
