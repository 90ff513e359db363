"""Standard errors, tests, leverage and aliases for a fitted `QRLeastSquares`.

Each function takes the estimator, or a `Pipeline` that ends in it. A pipeline supplies the columns'
names and transforms X. Either may be wrapped in a `FrozenEstimator`. Of a search, pass its
`best_estimator_`.

A step without `get_feature_names_out` in a `ColumnTransformer` turns every name into x0, x1, …, so
give a `FunctionTransformer` `feature_names_out="one-to-one"`. A step whose `transform` does not
repeat its `fit_transform`, such as `TargetEncoder`, cannot give the training data again, so fit
`QRLeastSquares` alone on its output.

A model that iterated, or whose X was wide or had long rows, is pickled with only its results. After
loading, each function needs its X, y and sample_weight, and takes about as long as the fit again.
"""

import numbers
from typing import Any, overload

import numpy as np

from ._estimators.regressor import QRLeastSquares
from ._estimators.selector import SelectIndependent
from ._estimators.transformer import ShiftedCholeskyQR
from ._fit.leave_one_out.search import wide_leverages
from ._inference import ties
from ._inference.design import Design
from ._inference.errors import errors, leverage_of
from ._inference.estimates import Estimates, refuse_penalty
from ._inference.refit import estimates_of
from ._inference.report import report
from ._inference.table import Summary as Summary
from ._inference.training import Training
from ._input import parameters
from ._input.data import make_reader
from ._input.types import CovType, Lazy
from ._kernels.powers import ldexp
from ._runtime.jit import Floats
from ._runtime.pickling import unpickler

__all__ = ["aliases", "covariance", "leverage", "summary"]

unpickle = unpickler(__name__)  # Stored tables name it.


def covariance(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    columns: Any = None,
    cov_type: CovType = "classical",
    groups: Any = None,
    sample_weight: Any = None,
) -> Floats:
    """Return the covariance matrix of some coefficients.

    Parameters
    ----------
    model : QRLeastSquares, or a Pipeline that ends in one
        Fitted, with `alpha=0`.
    X, y, sample_weight : as in `fit`, optional
        The training data, which may be Dask arrays. Classical errors need none of it, unless the
        model was stored with only its results. Its rows may come in any order. Data whose row
        count, weights or sums of squares differ from the fit's is refused.
    columns : positions, names or a mask, optional
        Of the estimator's columns. A name may leave out prefixes such as `passthrough__`. By
        default the intercept comes first, and then every column. In a list, ask for the intercept
        as "intercept".
    cov_type : {"classical", "HC0", "HC1", "HC2", "HC3", "cluster"}, default="classical"
        The HC kinds allow each row its own variance, and "cluster" allows any correlation within
        a group.
    groups : array-like or frame of shape (n_samples,) or (n_samples, 2), optional
        The labels for "cluster". Two columns cluster both ways. They may be of any type, with none
        missing. Rows are matched by position, and a pandas index that differs from X's is refused.

    Returns
    -------
    ndarray of shape (n_columns, n_columns) or (n_targets, n_columns, n_columns)
        NaN in the row and the column of a coefficient whose `coef_stderr_` is NaN, or whose robust
        variance is no more than rounding.

    Notes
    -----
    A is X with the intercept's column, aᵢ its row i, and B a generalised inverse of AᵀWA. Row i has
    the weight wᵢ, the residual rᵢ, the leverage hᵢ = wᵢ·aᵢᵀBaᵢ and the score sᵢ = wᵢrᵢ·Baᵢ. There
    are m rows of positive weight and G clusters, and A has rank p.

    =========== ======================================================================
    "classical" B·Σwᵢrᵢ² / (m − p)
    "HC0"       Σsᵢsᵢᵀ
    "HC1"       Σsᵢsᵢᵀ·m / (m − p)
    "HC2"       Σsᵢsᵢᵀ / (1 − hᵢ)
    "HC3"       Σsᵢsᵢᵀ / (1 − hᵢ)²
    "cluster"   ΣSSᵀ·G / (G − 1)·(m − 1) / (m − k), where S sums one cluster's scores
    =========== ======================================================================

    For k, take from p the rank of the columns that lie wholly inside one cluster, and add 1 back if
    those add up to a constant. Two-way clustering adds the covariances of both columns and
    subtracts that of their pairs, each with its own G. With few clusters a variance can then be
    negative.

    A singleton is a row of leverage 1, and adds nothing to these sums. Clustered errors also leave
    singletons out of m, p and G. HC1 keeps them in m, as statsmodels does, and so grows with them.

    Memory grows as the chosen columns times the larger of X's width and the number of clusters. A
    matrix that would not fit is refused, and so are robust errors that would take minutes.

    Examples
    --------
    >>> from sksqr import QRLeastSquares
    >>> from sksqr.inference import covariance
    >>> model = QRLeastSquares().fit([[1], [2], [3], [4], [5]], [2, 4, 5, 4, 5])
    >>> covariance(model)
    array([[ 0.88, -0.24],
           [-0.24,  0.08]])
    """
    design = Design(model, QRLeastSquares)
    chosen, _ = design.select(columns)
    estimates, training = _open(design, X, y, sample_weight, cov_type, groups)
    values = errors(estimates, training, chosen, cov_type, is_full=True).values
    for matrix, units in zip(values, estimates.units(chosen), strict=True):
        matrix += matrix.T  # Solves leave the two triangles a rounding apart.
        with np.errstate(over="ignore"):
            matrix[...] = ldexp(matrix, units[:, None] + (units - 1))
    if np.isinf(values).any():
        raise ValueError("A variance would overflow float64. Rescale the data, or use summary.")
    return values[0] if estimates.is_flat else values


def summary(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    columns: Any = None,
    cov_type: CovType = "classical",
    groups: Any = None,
    sample_weight: Any = None,
    level: float = 0.95,
) -> Summary:
    """Return a table of coefficients, errors, t tests and confidence intervals.

    Takes the arguments of `covariance`, but forms no covariance matrix.

    Parameters
    ----------
    level : float, default=0.95
        The confidence of the intervals.

    Returns
    -------
    table
        It prints, renders in a notebook, and has `to_frame()`. Its arrays are `names`, `coef`,
        `stderr`, `t`, `p`, `low`, `high` and `identified`. If `coef_` has a row for each target,
        so do the numbers. It also has `n_rows`, `df_resid`, `df_t`, `r_squared`, `n_singletons`,
        `level`, `targets` (y's column names, or None), and the printed lines `head` and `notes`.
        Past 40 rows it prints only the first and last ten.

    Notes
    -----
    R² includes what the effects explain. It is centred if the model has an intercept, a constant
    column or dummies that add up to a constant. Other columns that do so, such as B-splines, are
    recognised if you pass X. Otherwise the table says "uncentred".

    Under `solution="basic"`, a kept coefficient that is not identified has the numbers of a
    contrast with the dropped columns, which change with the columns' order.

    A note under the table names each coefficient whose error cannot be trusted:

    - Its variance is no larger than its rounding, or a two-way variance is negative. It gets NaN.
    - The fit is exact to rounding. A coefficient that is zero gets NaN for its test and interval.
    - Its column lies wholly inside one cluster, so the error leaves out that cluster's own noise.
    - The fit hides over about 40% of its variance from the residuals, as for a rare level or an
      outlier.
    - `OneHotEncoder` met NaN or None, so those rows have become a level.

    Examples
    --------
    >>> from sksqr import QRLeastSquares
    >>> from sksqr.inference import summary
    >>> summary(QRLeastSquares().fit([[1], [2], [3], [4], [5]], [2, 4, 5, 4, 5]))
    5 rows, rank 1 plus the intercept, 3 residual degrees of freedom, R² 0.6000
    Standard errors: classical
    <BLANKLINE>
               coef    stderr      t      p    95% low  95% high
    intercept   2.2  0.938083  2.345  0.101  -0.785399    5.1854
    x0          0.6  0.282843  2.121  0.124  -0.300132   1.50013
    """
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95. Got {level!r}.")
    design = Design(model, QRLeastSquares)
    chosen, names = design.select(columns)
    estimates, training = _open(design, X, y, sample_weight, cov_type, groups)
    found = errors(estimates, training, chosen, cov_type, is_full=False)
    return report(design, estimates, chosen, names, found, cov_type, float(level))


@overload
def leverage(model: Any, X: Lazy, sample_weight: Any = None, *, y: Any = None) -> Any: ...
@overload
def leverage(model: Any, X: object, sample_weight: Any = None, *, y: Any = None) -> Floats: ...
def leverage(model: Any, X: Any, sample_weight: Any = None, *, y: Any = None) -> Any:
    """Return the diagonal of the hat matrix: how much each training row decides its own fit.

    Parameters
    ----------
    model : QRLeastSquares, or a Pipeline that ends in one
        Fitted. Under a penalty the hat matrix is the ridge's, and all targets must share one alpha.
    X, sample_weight : as in `fit`
        The training data. For other rows, see `predict(X, return_std=True)`. The values of a Dask
        array are not checked against those of the fit.
    y : as in `fit`, optional
        Read only if the model was stored with only its results.

    Returns
    -------
    ndarray of shape (n_samples,), or a lazy Dask array if X is one
        From 0, as for a weight of 0, to 1, as for the only row of a level. The sum is the rank
        with the intercept, or under a penalty the effective degrees of freedom.

    Examples
    --------
    >>> from sksqr import QRLeastSquares
    >>> from sksqr.inference import leverage
    >>> X = [[1], [2], [3], [4], [5]]
    >>> leverage(QRLeastSquares().fit(X, [2, 4, 5, 4, 5]), X)
    array([0.6, 0.3, 0.2, 0.3, 0.6])
    """
    design = Design(model, QRLeastSquares)
    estimates = estimates_of(design, X, y, sample_weight, allows_penalty=True)
    training = Training(design, estimates, X, None, sample_weight)
    options = estimates.fit.options
    if options.alpha and estimates.factor.lookup_work and not training.is_dask:
        # Each row would take a solve, and wide X has a quicker way.
        training.tally(np.empty(0, np.int64))
        reader = make_reader(training.X, None, training.weights, design.ones)
        if (h := wide_leverages(reader, options)) is not None:
            return h
    # Under a tiny penalty a leverage can be just short of 1, and then its last digits matter.
    return training.leverages(leverage_of(estimates, near_one=options.alpha > 0))


def aliases(
    model: Any, X: Any = None, y: Any = None, *, sample_weight: Any = None
) -> dict[str, dict[str, float]]:
    """Return, for each dropped column, the kept columns and the multiples of them that give it.

    Parameters
    ----------
    model : QRLeastSquares, ShiftedCholeskyQR or SelectIndependent, or a Pipeline that ends in one
        Fitted, without a penalty.
    X, y, sample_weight : as in `fit`, optional
        The training data. Read only if the model is a regressor stored with only its results.

    Returns
    -------
    dict
        From each name that `support_` leaves out to a dict of multiples by name, which is empty
        for a column of zeros. Under `fit_intercept` or `with_mean`, "intercept" is a column of 1.

    Examples
    --------
    >>> from sksqr import QRLeastSquares
    >>> from sksqr.inference import aliases
    >>> aliases(QRLeastSquares().fit([[0, 32], [10, 50], [100, 212]], [1, 2, 4]))
    {'x1': {'intercept': 32.0, 'x0': 1.8}}
    """
    design = Design(model, QRLeastSquares, ShiftedCholeskyQR, SelectIndependent)
    estimator = design.estimator
    if isinstance(estimator, SelectIndependent):
        return ties.combinations(estimator._dependencies, design.names)
    if isinstance(estimator, QRLeastSquares):
        fit = estimates_of(design, X, y, sample_weight).fit
    elif (fit := estimator._fit).options.alpha:
        refuse_penalty("reg_covar", estimator.reg_covar or "more than 0")
    return ties.combinations(ties.dependencies_of(fit), design.names)


def _open(
    design: Design, X: Any, y: Any, weights: Any, kind: CovType, groups: Any
) -> tuple[Estimates, Training | None]:
    """Check that the arguments suit the kind of error, and take the data if there is any."""
    parameters.check_choice("cov_type", kind, CovType)
    if kind == "cluster" and groups is None:
        raise ValueError('cov_type="cluster" needs groups: a label, or two, for each row of X.')
    if kind != "cluster" and groups is not None:
        raise ValueError(f'cov_type="{kind}" would ignore groups. Pass cov_type="cluster".')
    if kind != "classical" and (X is None or y is None):
        raise ValueError(f'cov_type="{kind}" needs the residuals. Pass the training data X and y.')
    if X is None and y is not None:
        raise ValueError("y was passed without X. Pass both, or for classical errors neither.")
    if X is None and weights is not None:
        raise ValueError(
            "sample_weight was passed without X, and would be ignored. Weights go to fit, and "
            "classical errors then use them without being given them again."
        )
    estimates = estimates_of(design, X, y, weights)
    return estimates, None if X is None else Training(design, estimates, X, y, weights, groups)
