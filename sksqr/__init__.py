"""QR factorisation and least squares for tall sparse matrices, by Shifted CholeskyQR."""

from . import datasets, inference, linalg
from ._estimators.regressor import QRLeastSquares
from ._estimators.transformer import ShiftedCholeskyQR
from ._runtime.warn import ExtrapolationWarning

__all__ = [
    "ExtrapolationWarning",
    "QRLeastSquares",
    "ShiftedCholeskyQR",
    "datasets",
    "inference",
    "linalg",
]
__version__ = "0.1.0"

# Pickles name their classes by module, and only the public names are here to stay.
QRLeastSquares.__module__ = ShiftedCholeskyQR.__module__ = __name__
ExtrapolationWarning.__module__ = __name__
