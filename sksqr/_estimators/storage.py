"""The stored format: fitted state as dicts of plain arrays and numbers, and back.

Every key is spelled out here, so no field's name elsewhere is part of the format. A change to what
a key means needs a new FORMAT_VERSION, a step in `upgrades.py` and a new fixture in tests/stored.
"""

import functools
import math
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._factors.tree import tree_gram
from .._fit import reading
from .._fit.dependencies import Dependencies
from .._fit.fit import Fit
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.random_sums import SUMS
from .._rows.gram import AnyMoments, Gram, dense_gram, sparse_gram
from .._rows.moments import Moments
from .._rows.sparse_moments import SparseMoments
from .._runtime import memory
from .._runtime.jit import Floats
from .._runtime.log import SILENT, Log
from .._solve.explicit import ExplicitFactor
from .._solve.factor import Factor
from .._solve.null_space import NullSpace
from .._solve.options import Options
from .._solve.refinement import ErrorBound
from .._sparse.cholesky import SparseCholesky
from .._sparse.definite import SparseInverse
from .._sparse.structure import analyse, count
from .._sparse.tree import Tree
from .._sparse.tree_inverse import TreeInverse
from .._sparse.triangle import TreeTriangle
from .results import Outcome, Pending, Request

FORMAT_VERSION = 4

# A sketch is SUMS known combinations of the rows. With XᵀX it determines about that many rows, and
# nearly determines a few more.
_FEWEST_SKETCHED = 4 * SUMS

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


def store_sparse(A: SparseDD) -> State:
    columns = A.columns.astype(np.min_scalar_type(A.width), copy=False)
    return {"starts": A.starts, "columns": columns, "hi": A.hi, "lo": A.lo, "width": A.width}


def load_sparse(state: State) -> SparseDD:
    columns = state["columns"].astype(np.uint32, copy=False)
    return SparseDD(state["starts"], columns, state["hi"], state["lo"], state["width"])


def holds_rows(moments: AnyMoments) -> bool:
    return isinstance(moments, SparseMoments) and moments.long_rows.height > 0


def without_rows(moments: AnyMoments) -> AnyMoments:
    """Return the moments with any long rows summed into XᵀX, and with no sketch of a few rows.

    A stream that has lost its sketch starts another with its next batch.
    """
    if isinstance(moments, SparseMoments):
        with memory.advising(
            "A stored model holds no rows, so a stream's long ones must be summed into XᵀX. To "
            "store only the results, use fit in place of partial_fit, or save coef_ and intercept_."
        ):
            moments = moments.folded()
    if min(moments.n_sketched, moments.n_rows) < _FEWEST_SKETCHED:  # Some may have had no weight.
        return replace(moments, sketch=None, n_sketched=0)
    return moments


def store_sums(state: State) -> State:
    """Return an estimator's attributes, with its `_moments` and `_fit` stored without any rows."""
    state = dict(state)
    if "_moments" in state:
        state["_moments"] = store_moments(without_rows(state["_moments"]))
    if "_fit" in state:
        state["_fit"] = stored = store_fit(state["_fit"])
        if stored["factor"] and stored["factor"].get("has_long_rows"):  # It is made of those rows.
            stored["factor"] = None
    return state


def store_moments(moments: AnyMoments) -> State:
    state = {
        "exponents": moments.exponents,
        "survey": moments.survey,
        "n_rows": moments.n_rows,
        "total_weight": moments.total_weight,
        "weight_norm": moments.weight_norm,
        "least_weight": moments.least_weight,
        "ones": moments.ones,
        "n_features": moments.n_features,
        "input_bits": moments.input_bits,
        "sketch": None if moments.sketch is None else store_sparse(moments.sketch),
        "n_sketched": moments.n_sketched,
    }
    if isinstance(moments, Moments):
        gram = packed(np.triu(moments.gram))
        return state | {"gram": gram, "cross": moments.cross, "squares": moments.squares}
    upper, U = store_sparse(moments.upper), store_sparse(moments.long_rows)
    return state | {"upper": upper, "long_rows": U}


def load_moments(state: State) -> AnyMoments:
    statistics: State = dict(  # noqa: C408
        exponents=state["exponents"],
        survey=state["survey"],
        n_rows=state["n_rows"],
        total_weight=state["total_weight"],
        weight_norm=state["weight_norm"],
        least_weight=state["least_weight"],
        ones=state["ones"],
        n_features=state["n_features"],
        input_bits=state["input_bits"],
        sketch=None if state["sketch"] is None else load_sparse(state["sketch"]),
        n_sketched=state["n_sketched"],
    )
    if "upper" in state:
        upper, U = load_sparse(state["upper"]), load_sparse(state["long_rows"])
        return SparseMoments(upper=upper, long_rows=U, **statistics)
    half = unpacked(state["gram"])
    gram = half + np.triu(half, 1).swapaxes(1, 2)
    return Moments(gram=gram, cross=state["cross"], squares=state["squares"], **statistics)


def store_options(options: Options) -> State:
    return {
        "alpha": options.alpha,
        "tol": options.tol,
        "doubtful": options.doubtful,
        "shift": options.shift,
        "min_norm": options.min_norm,
        "solver": options.solver,
        "is_sparse": options.is_sparse,
        "verbose": options.log.verbose,
    }


def load_options(state: State) -> Options:
    return Options(
        alpha=state["alpha"],
        tol=state["tol"],
        doubtful=state["doubtful"],
        shift=state["shift"],
        min_norm=state["min_norm"],
        solver=state["solver"],
        is_sparse=state["is_sparse"],
        log=Log(state["verbose"]),
    )


def store_outcome(outcome: Outcome) -> State:
    return {
        "coefficients": outcome.coefficients,
        "residual_norms": outcome.residual_norms,
        "residual_std": outcome.residual_std,
        "options": store_options(outcome.options),
        "alphas": outcome.alphas,
        "is_flat": outcome.is_flat,
    }


def load_outcome(state: State) -> Outcome:
    return Outcome(
        coefficients=state["coefficients"],
        residual_norms=state["residual_norms"],
        residual_std=state["residual_std"],
        options=load_options(state["options"]),
        alphas=state["alphas"],
        is_flat=state["is_flat"],
    )


def store_pending(pending: Pending) -> State:
    """Merge the sums. Those of a small batch would give its rows away."""
    return {
        "parts": [store_moments(without_rows(reading.total(pending.all_parts())))],
        "options": store_options(pending.request.options),
        "alphas": pending.request.alphas,
        "is_flat": pending.request.is_flat,
    }


def load_pending(state: State) -> Pending:
    request = Request(load_options(state["options"]), state["alphas"], state["is_flat"])
    return Pending([load_moments(part) for part in state["parts"]], request)


def store_dependencies(found: Dependencies) -> State:
    null = found.null
    return {
        "dropped": found.dropped,
        "null_vectors": store_sparse(null.vectors),
        "free": null.free,
        "residuals": null.residuals,
        "norms": null.norms,
        "tol": null.tol,
        "exponents": found.exponents.astype(np.int16),
    }


def load_dependencies(state: State) -> Dependencies:
    vectors = load_sparse(state["null_vectors"])
    null = NullSpace(vectors, state["free"], state["residuals"], state["norms"], state["tol"])
    return Dependencies(state["dropped"], null, state["exponents"].astype(np.int64))


def store_fit(fit: Fit) -> State:
    """Store all but the moments. A factor that is not stored is made again from them."""
    factor = None if fit.make_factor is None else _store_factor(fit.factor)
    options = store_options(fit.options)
    return {"options": options, "method": fit.method, "rank": fit.tested_rank, "factor": factor}


def load_fit(state: State, moments: AnyMoments) -> Fit:
    options = load_options(state["options"])
    make = functools.partial(_load_factor, state["factor"], moments, options)
    return Fit(moments, options, state["method"], state["rank"], make if state["factor"] else None)


def _store_factor(factor: Factor) -> State:
    """Of a sparse Cholesky factor, store only the decisions from which it is computed again."""
    assert isinstance(factor, ExplicitFactor)
    null, bound = factor.null, factor.bound
    state = {
        "T": packed(factor.T.parts),
        "kept": factor.kept,
        "is_in_order": factor.is_in_order,
        "shift": factor.shift,
        "n_passes": factor.n_passes,
        "sensitivities": bound.sensitivities,
        "amplification": factor.amplification,
        "rate": bound.rate,
        "null_vectors": store_sparse(null.vectors),
        "free": null.free,
        "residuals": null.residuals,
        "null_tol": null.tol,
    }
    if isinstance(factor.leading, SparseInverse):
        L = factor.leading.cholesky
        state["order"], state["verdicts"] = L.structure.order, L.verdicts[L.structure.places]
        state["has_long_rows"] = factor.leading.U.height > 0
    elif isinstance(factor.leading, TreeInverse):
        T = factor.leading.triangle
        state["tree"] = {"order": T.tree.order, "parents": T.tree.parents, "runs": T.unpadded()}
    return state


def _load_factor(state: State, moments: AnyMoments, options: Options) -> Factor:
    gram: Gram[Any]
    leading: SparseInverse | TreeInverse | None = None
    if "tree" in state:
        gram, kept = tree_gram(moments, options), state["tree"]
        tree = Tree.from_parents(kept["order"], kept["parents"], gram.width)
        T = TreeTriangle.from_unpadded(tree, kept["runs"])
        leading = TreeInverse(T, gram.G)
    elif "order" in state:
        sparse = SparseMoments.of(moments)
        sparse = sparse if state["has_long_rows"] else sparse.folded()
        gram = sparse_gram(sparse, options.alpha, options.tol)
        layout = analyse(gram.G, count(gram.G, state["order"], gram.width, math.inf, math.inf))
        L = SparseCholesky.of(gram.G, gram.norms, layout, state["verdicts"], (0, 0), SILENT)
        leading = SparseInverse(L, gram.U)
    else:
        gram = dense_gram(moments.dense(), options.alpha, options.tol)
    vectors, free = load_sparse(state["null_vectors"]), state["free"]
    return ExplicitFactor(
        gram=gram,
        leading=leading,
        T=DD(unpacked(state["T"])),
        kept=state["kept"],
        null=NullSpace(vectors, free, state["residuals"], gram.norms, state["null_tol"]),
        amplification=state["amplification"],
        bound=ErrorBound(state["sensitivities"], state["rate"]),
        is_in_order=state["is_in_order"],
        shift=state["shift"],
        n_passes=state["n_passes"],
    )
