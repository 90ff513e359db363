"""The three families of test matrices in Guan and Fan's paper."""

import numpy as np
from scipy import sparse

from ._runtime.jit import Floats

__all__ = ["make_arrowhead", "make_dense_svd", "make_sparse_columns"]


def make_arrowhead(
    beta: float = 1e-4, *, n_samples: int = 2048, n_features: int = 64
) -> sparse.csr_array:
    """Return Example I: a graded diagonal with a dense first row and a dense first column.

    Parameters
    ----------
    beta : float in (0, 1], default=1e-4
        The last diagonal entry. The paper's 1e-4 … 1e-12 give κ = 4.28e6 … 3.56e14.
    n_samples, n_features : int, default=2048, 64
        The shape.

    Examples
    --------
    >>> from sksqr.datasets import make_arrowhead
    >>> make_arrowhead(1e-12).nnz
    2174
    """
    diagonal = _graded("beta", beta, n_samples, n_features)
    X = sparse.lil_array((n_samples, n_features))
    X.setdiag(diagonal)
    X[0, 1:] = -5.0
    X[1:, 0] = -10.0
    return X.tocsr()


def make_sparse_columns(
    b: float = 1e-6, *, n_samples: int = 2048, n_features: int = 64
) -> sparse.csr_array:
    """Return Example II: a graded diagonal with two dense rows, and no dense column.

    Parameters
    ----------
    b : float in (0, 1], default=1e-6
        A tenth of the last diagonal entry. The paper's κ = 3.21e6 … 2.62e14 come from
        b = 1e-6 … 1e-14, although its text says 1e-5 … 1e-13.
    n_samples, n_features : int, default=2048, 64
        The shape.

    Examples
    --------
    >>> from sksqr.datasets import make_sparse_columns
    >>> make_sparse_columns(1e-14).nnz
    201
    """
    diagonal = _graded("b", b, n_samples, n_features)
    X = sparse.lil_array((n_samples, n_features))
    X.setdiag(10.0 * diagonal)
    X[1:10, 0] = 10.0
    middle = slice(n_samples // 2 - 1, n_samples // 2 + 1)
    X[middle] = X[middle].toarray() + np.r_[10.0, np.ones(n_features - 1)]
    return X.tocsr()


def make_dense_svd(
    sigma: float = 1e-6,
    *,
    n_samples: int = 2048,
    n_features: int = 64,
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
) -> Floats:
    """Return the paper's U: random singular vectors, and singular values from 1 down to sigma.

    Parameters
    ----------
    sigma : float in (0, 1], default=1e-6
        The smallest singular value, so that κ = 1/sigma.
    n_samples, n_features : int, default=2048, 64
        The shape.
    random_state : int, Generator, RandomState or None, default=None
        The source of the singular vectors.

    Examples
    --------
    >>> import numpy as np
    >>> from sksqr.datasets import make_dense_svd
    >>> print(f"{np.linalg.cond(make_dense_svd(1e-8, random_state=0)):.2e}")
    1.00e+08
    """
    singular_values = _graded("sigma", sigma, n_samples, n_features)
    rng = (
        random_state
        if isinstance(random_state, np.random.RandomState)
        else np.random.default_rng(random_state)
    )
    left = np.linalg.qr(rng.standard_normal((n_samples, n_features)))[0]
    right = np.linalg.qr(rng.standard_normal((n_features, n_features)))[0]
    return np.asarray((left * singular_values) @ right.T, dtype=np.float64)


def _graded(name: str, last: float, n_samples: int, n_features: int) -> Floats:
    """Check a generator's arguments and return the geometric sequence from 1 to `last`."""
    if not 0 < last <= 1:
        raise ValueError(f"{name} must lie in (0, 1], got {last!r}.")
    if not n_samples >= n_features >= 2:
        raise ValueError(
            f"These matrices need n_samples >= n_features >= 2, got {n_samples} and {n_features}."
        )
    return np.asarray(last ** np.linspace(0.0, 1.0, n_features), dtype=np.float64)
