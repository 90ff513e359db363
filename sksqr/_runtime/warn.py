"""Warnings that point at the user's line."""

import contextlib
import inspect
import sys
import warnings
from types import FrameType

from sklearn.exceptions import ConvergenceWarning

# These stand between the user and an estimator: pipelines, searches, and `set_output`'s wrapper.
_GO_BETWEENS = ("sksqr", "sklearn", "joblib", "contextlib")


class ExtrapolationWarning(UserWarning):
    """`ShiftedCholeskyQR.transform` met rows that lie far outside the training data.

    Q gives every direction of X the same length, however little of it the training rows had. A new
    row with much more of such a direction gets a huge row of Q, and then a wild prediction. The
    remedy is `reg_covar`.

    Examples
    --------
    >>> import warnings
    >>> from sksqr import ExtrapolationWarning, ShiftedCholeskyQR
    >>> qr = ShiftedCholeskyQR().fit([[1.0, 0.0], [0.0, 0.001]])
    >>> with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
    ...     qr.transform([[0.0, 1.0]]).round()
    array([[   0., 1000.]])
    """


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the user's line. From a task on a Dask cluster, warn the client too."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # This is no worker.
            distributed.get_worker()
            distributed.warn(message, category)
            return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and _package(frame) in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
