"""QR factorisation and least squares for tall sparse matrices, by Shifted CholeskyQR."""

from . import datasets, inference, linalg
from ._estimators.regressor import QRLeastSquares
from ._estimators.ridge_cv import QRLeastSquaresCV
from ._estimators.selector import SelectIndependent
from ._estimators.transformer import ShiftedCholeskyQR
from ._runtime.pickling import unpickler as _unpickler
from ._runtime.warn import ExtrapolationWarning

__all__ = [
    "ExtrapolationWarning",
    "QRLeastSquares",
    "QRLeastSquaresCV",
    "SelectIndependent",
    "ShiftedCholeskyQR",
    "datasets",
    "inference",
    "linalg",
]
__version__ = "0.4.0"

unpickle = _unpickler(__name__)  # Stored models name it.
