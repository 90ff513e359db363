"""The stored format: fitted state as dicts of plain arrays and numbers, and back.

A change to its meaning needs a new FORMAT_VERSION, a migration and a new fixture in tests/stored.
"""

import functools
import math
from typing import Any, TypeAlias

import numpy as np

from .._cholesky_qr.gram import Gram
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._rows.moments import Moments
from .._rows.sparse_moments import SparseMoments
from .._runtime.jit import Floats
from .._runtime.log import SILENT
from .._solve.factor import Factor, Settings, from_dense_T
from .._solve.fitted import Fitted
from .._solve.null_space import NullSpace
from .._solve.reading import AnyMoments
from .._solve.refinement import Factored, Problems
from .._solve.solver import Request, solve
from .._sparse.cholesky import SparseCholesky
from .._sparse.definite import SparseInverse
from .._sparse.gram import SparseGram
from .._sparse.structure import analyse, count

FORMAT_VERSION = 2

State: TypeAlias = dict[str, Any]


def packed(A: Floats) -> State:
    """Store a stack of matrices without the zeros that end their columns, as a triangle has."""
    is_stored = np.logical_or.accumulate(A[..., ::-1, :] != 0, axis=-2)[..., ::-1, :]
    heights = is_stored.sum(axis=-2).astype(np.min_scalar_type(A.shape[-2]))
    return {"height": A.shape[-2], "heights": heights, "values": A[is_stored]}


def unpacked(state: State) -> Floats:
    is_stored = np.arange(state["height"])[:, None] < state["heights"][..., None, :]
    A = np.zeros(is_stored.shape)
    A[is_stored] = state["values"]
    return A


def _store_sparse(A: SparseDD) -> State:
    columns = A.columns.astype(np.min_scalar_type(A.width), copy=False)
    return {"starts": A.starts, "columns": columns, "hi": A.hi, "lo": A.lo, "width": A.width}


def _load_sparse(state: State) -> SparseDD:
    columns = state["columns"].astype(np.uint32, copy=False)
    return SparseDD(state["starts"], columns, state["hi"], state["lo"], state["width"])


def store_moments(moments: AnyMoments) -> State:
    state = {
        "exponents": moments.exponents,
        "survey": moments.survey,
        "n_rows": moments.n_rows,
        "total_weight": moments.total_weight,
        "least_weight": moments.least_weight,
        "ones": moments.ones,
        "n_features": moments.n_features,
        "single_precision": moments.single_precision,
    }
    if isinstance(moments, Moments):
        gram = packed(np.triu(moments.gram))
        return state | {"gram": gram, "cross": moments.cross, "squares": moments.squares}
    upper, U = _store_sparse(moments.upper), _store_sparse(moments.long_rows)
    return state | {"upper": upper, "long_rows": U}


def load_moments(state: State, version: int) -> AnyMoments:
    statistics: State = dict(  # noqa: C408
        exponents=state["exponents"],
        survey=state["survey"],
        n_rows=state["n_rows"],
        total_weight=state["total_weight"],
        least_weight=state["least_weight"] if version > 1 else 0.0,
        ones=state["ones"],
        n_features=state["n_features"],
        single_precision=state["single_precision"],
    )
    if "upper" in state:
        upper, U = _load_sparse(state["upper"]), _load_sparse(state["long_rows"])
        return SparseMoments(upper=upper, long_rows=U, **statistics)
    if version == 1:  # One Gram matrix held the targets too.
        whole, n = state["gram"], state["ones"] + state["n_features"]
        gram, cross = np.ascontiguousarray(whole[:, :n, :n]), whole[:, :n, n:].copy()
        squares = whole.diagonal(0, 1, 2)[:, n:].copy()
    else:
        half, cross, squares = unpacked(state["gram"]), state["cross"], state["squares"]
        gram = half + np.triu(half, 1).swapaxes(1, 2)
    return Moments(gram=gram, cross=cross, squares=squares, **statistics)


def store_request(request: Request) -> State:
    settings = request.settings
    return {
        "tol": settings.tol,
        "alpha": settings.alpha,
        "shift": settings.shift,
        "min_norm": request.min_norm,
        "is_sparse": request.is_sparse,
        "may_iterate": request.may_iterate,
    }


def load_request(state: State) -> Request:
    settings = Settings(state["tol"], state["alpha"], state["shift"])
    return Request(settings, state["min_norm"], state["is_sparse"], state["may_iterate"])


def store_fitted(fitted: Fitted) -> State:
    """Store all but the moments. Of a sparse factor, only the decisions that repeat it are kept."""
    state: State = {"request": store_request(fitted.request), "exponents": fitted.exponents}
    if not fitted.is_factored:
        return state
    factor, null = fitted.factor, fitted.factor.null
    assert isinstance(factor.accuracy, Factored)
    state |= {
        "T": packed(factor.T.parts),
        "kept": factor.kept,
        "accuracy": factor.accuracy._asdict(),
        "null": {"free": null.free, "residuals": null.residuals, "norms": null.norms},
        "null_vectors": _store_sparse(null.vectors),
    }
    if isinstance(factor.leading, SparseInverse):
        L = factor.leading.triangle
        state["order"], state["verdicts"] = L.structure.order, L.verdicts[L.structure.places]
        state["has_long_rows"] = factor.leading.U.height > 0
    return state


def load_fitted(state: State, moments: AnyMoments) -> Fitted:
    request = load_request(state["request"])
    make = functools.partial(_load_factor, state, moments, request)
    return Fitted(moments, request, state["exponents"], "T" in state, make)


def _load_factor(state: State, moments: AnyMoments, request: Request) -> Factor:
    if "T" not in state:
        return solve(moments, None, np.arange(1), request)[0].factor
    settings, leading = request.settings, None
    if "order" in state:
        sparse = SparseMoments.of(moments)
        gram = SparseGram(sparse if state["has_long_rows"] else sparse.folded(), settings.alpha)
        counts = count(gram.G, state["order"], len(gram.norms), math.inf, math.inf)
        L = SparseCholesky.of(
            gram.G, gram.norms, analyse(gram.G, counts), state["verdicts"], (0, 0), SILENT
        )
        leading = SparseInverse(L, gram.U)
    null = NullSpace(_load_sparse(state["null_vectors"]), tol=settings.tol, **state["null"])
    T, accuracy = DD(unpacked(state["T"])), Factored(**state["accuracy"])
    return Factor(leading, T, null, state["kept"], accuracy)


def migrate_fitted(model: State, moments: Moments) -> Fitted:
    """Take over a regressor's dense factor of format 1, which had T but not all the null space."""
    old, support = model["_factor"], model["support_"]
    # The parameters may have been set anew since the fit, so trust its results instead.
    alpha = float(model["alpha"]) if np.isnan(model["df_resid_"]) else 0.0
    min_norm = bool(old["null_space"].shape[1] > 0 or support.all())

    def make() -> Factor:
        kept = np.append(np.ones(moments.ones, np.bool_), support)
        problems = Problems(Gram(moments, None, alpha), None)
        return from_dense_T(problems, DD(old["T"]), kept, old["tol"])

    request = Request(Settings(old["tol"], alpha, model["shift"]), min_norm, False, False)
    return Fitted(moments, request, old["exponents"], True, make)
