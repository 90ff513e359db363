"""Turn the state that an earlier release stored into today's format.

Parameters may have been set anew between the fit and the pickle, so results are trusted first.
"""

import numpy as np

from .._factors.dense import dense_factor
from .._fit.fit import Fit
from .._kernels.arithmetic import UNIT_ROUNDOFF
from .._kernels.dd import DD
from .._kernels.echelon import PivotRule
from .._kernels.loading import COUNT, HAS_FRACTION
from .._rows.gram import LEAST_TOL, dense_gram
from .._rows.moments import DEFAULT_TOLS, Moments
from .._runtime.jit import Integers
from .._solve.null_space import OVERRIDING, NullSpace
from .._solve.null_vectors import with_null_vectors
from .._solve.options import Options
from .._solve.problem import Problem
from .storage import (
    State,
    load_moments,
    load_sparse,
    packed,
    store_fit,
    store_options,
    store_sparse,
    unpacked,
)


def regressor(state: State, version: int) -> State:
    """Format 3 stored what it held, rows too. Such a model loads with them."""
    state = _in_format_4(state if version == 3 else _regressor_in_format_3(state, version))
    if "_outcome" in state:
        # Format 1 stored no fit after iterating, so only the parameters tell its options.
        asked = Options(alpha=float(state["_outcome"]["alphas"].min()), solver="iterative")
        state["_outcome"] = state["_outcome"] | {
            "options": state["_fit"]["options"] if "_fit" in state else store_options(asked),
            "residual_norms": np.full(len(state["_outcome"]["alphas"]), np.nan),
        }
    # Only a stream has batches that wait, or a sketch.
    if "_pending" in state or state.get("_moments", {}).get("sketch") is not None:
        state["_is_stream"] = True
    return state


def _in_format_4(state: State, moments: str = "_moments", fit: str = "_fit") -> State:
    """Until format 3, nothing was dropped for its rounding, or known to be whole numbers."""
    state = dict(state)
    if moments in state:
        state[moments] = _moments_in_format_4(state[moments])
    if fit in state:
        options, factor = _options_in_format_4(state[fit]["options"]), state[fit]["factor"]
        tol = (
            DEFAULT_TOLS[state[moments]["input_bits"]] if options["tol"] is None else options["tol"]
        )
        factor = factor and {"null_tol": max(tol, LEAST_TOL)} | factor
        state[fit] = state[fit] | {"options": options, "factor": factor}
    if (pending := state.get("_pending")) is not None:
        parts = [_moments_in_format_4(part) for part in pending["parts"]]
        options = _options_in_format_4(pending["options"])
        state["_pending"] = pending | {"parts": parts, "options": options}
    return state


def _options_in_format_4(old: State) -> State:
    """Until format 3, "iterative" only allowed iterating."""
    solver = "auto" if old["solver"] == "iterative" else old["solver"]
    return {"doubtful": "keep"} | old | {"solver": solver}


def _moments_in_format_4(old: State) -> State:
    """Take every column but the ones to have fractions, and the weights to be even."""
    survey = old["survey"][:HAS_FRACTION]
    survey = np.vstack([survey, np.arange(survey.shape[1]) >= old["ones"]])
    return old | {
        "survey": survey,
        "weight_norm": old["total_weight"] / max(old["n_rows"], 1) ** 0.5,
    }


def _regressor_in_format_3(state: State, version: int) -> State:
    state = dict(state)
    old = state.pop("_factor", None)
    if "_moments" in state:
        state["_moments"] = _moments(state["_moments"], version)
    if old is not None:
        state["_fit"] = (
            _regressor_of_format_1(state, old) if version == 1 else _fit_of_format_2(old)
        )
        state["method_"] = state["_fit"]["method"]
    elif "coef_" in state:  # Format 1 kept only the coefficients of an iteration.
        state["method_"] = "iteration"
    if "coef_" in state:
        state["_outcome"] = _outcome(state)
    if (pending := state.get("_pending")) is not None:
        asked = pending["options"]
        options = {key: asked[key] for key in ("tol", "shift", "min_norm", "is_sparse", "verbose")}
        state["_pending"] = {
            "parts": [_moments(part, version) for part in pending["parts"]],
            "options": options | {"alpha": float(asked["alphas"].min()), "solver": "direct"},
            "alphas": asked["alphas"],
            "is_flat": asked["is_flat"],
        }
    return state


def cross_validated(state: State, version: int) -> State:
    """Before format 4 there was only leave-one-out."""
    return state | {"cv": None}


def qr_factor(state: State, version: int) -> State:
    """The version is that of the moments and the factor within it."""
    if version == 2:
        moments, factor = _moments(state["moments"], version), _fit_of_format_2(state["factor"])
        state = state | {"moments": moments, "factor": factor}
    return _in_format_4(state, "moments", "factor") if version < 4 else state


def table(state: State) -> State:
    """A table has no version. The first ones lack two fields, and name its class by its module."""
    return {"n_singletons": 0, "targets": None, **state}


def transformer(state: State, version: int) -> State:
    """Formats 1 and 2 kept T without its column for the ones, and scaled as Q is."""
    if version == 3:
        return _in_format_4(state)
    state = {"reg_covar": 0.0, "sparse_output": False, **state}
    old = state.pop("_factor", None)
    state.pop("R_", None)  # It follows from T.
    if "_moments" in state:
        state["_moments"] = _moments(state["_moments"], version)
    if old is None:
        return state
    state["order_"] = np.flatnonzero(state["support_"])
    moments, penalty = _dense_moments(state), old.get("penalty", 0.0)
    options = Options(
        alpha=penalty,
        tol=0.0 if penalty else state["tol"],
        min_norm=False,
        solver="shifted_cholesky",
    )
    gram = dense_gram(moments, options.alpha, options.tol)
    T, scale = DD(old["T"] if version == 1 else unpacked(old["T"])), old.get("root", 1.0)
    if "root" not in old and T.shape[1]:
        scale = float((T[:, :1].T @ gram.times(T[:, :1])).hi[0, 0]) ** 0.5
        scale = 1.0 if abs(scale - 1) < 1e-8 else scale  # It was not whitened.
    of_ones = DD.of(np.eye(gram.width, gram.ones) / gram.norms[: gram.ones])
    T = of_ones.beside(T if scale == 1 else T / DD.of(np.array([[scale]])))
    factor = dense_factor(Problem(gram), T, _kept_columns(state, gram.ones))
    return state | {"_fit": store_fit(Fit.of(moments, options, factor)), "_scale": scale}


def _fit_of_format_2(old: State) -> State:
    asked = old["request"]
    options = {key: asked[key] for key in ("alpha", "shift", "min_norm", "is_sparse")} | {
        "tol": None if asked["may_iterate"] else asked["tol"],
        "solver": "iterative" if asked["may_iterate"] else "direct",
        "verbose": 0,
    }
    if "T" not in old:
        return {"options": options, "method": "iteration", "rank": None, "factor": None}
    same = "T", "kept", "null_vectors", "order", "verdicts", "has_long_rows"
    factor = {key: old[key] for key in same if key in old} | {
        "is_in_order": "order" not in old or not asked["min_norm"],
        "shift": 0.0,  # Only the estimator had these two.
        "n_passes": 0,
        "sensitivities": old["accuracy"]["spreads"],
        "amplification": old["accuracy"]["amplification"],
        "rate": old["accuracy"]["rate"],
        "free": old["null"]["free"],
        "residuals": old["null"]["residuals"],
    }
    if (old["null"]["free"] < 0).any():
        factor |= _with_free_columns(factor)
    method = "elimination" if "order" in old else "shifted_cholesky"
    return {"options": options, "method": method, "rank": int(old["kept"].sum()), "factor": factor}


def _with_free_columns(factor: State) -> State:
    """Format 2 gave the null vectors of a dense core no free column, but −1."""
    N = load_sparse(factor["null_vectors"])
    # Scaled columns have norms near 1. As exact vectors, these lose no entry.
    null = NullSpace(N, factor["free"], np.zeros(N.height), np.ones(N.width), UNIT_ROUNDOFF)
    null = null.rebased(PivotRule(null.by_size(np.flatnonzero(~factor["kept"])), OVERRIDING))
    return {"null_vectors": store_sparse(null.vectors), "free": null.free}


def _outcome(state: State) -> State:
    """Formats 1 and 2 had only the public attributes, and the least of several alphas."""
    slopes = np.atleast_2d(state["coef_"]).T
    count = slopes.shape[1]
    intercepts = np.broadcast_to(state["intercept_"], (1, count))
    has_intercept = state["fit_intercept"] or intercepts.any()
    ones = state["_moments"]["ones"] if "_moments" in state else int(has_intercept)
    alphas = np.resize(np.asarray(state["alpha"], np.float64), count)
    if "_fit" in state and alphas.min() != (least := state["_fit"]["options"]["alpha"]):
        alphas = np.full(count, least)
    if not np.isnan(state.get("df_resid_", np.nan)):
        alphas = np.zeros(count)
    return {
        "coefficients": np.vstack([intercepts[:ones], slopes]),
        "residual_std": np.resize(state.get("residual_std_", np.nan), count),
        "alphas": alphas,
        "is_flat": np.ndim(state["coef_"]) == 1,
    }


def _moments(old: State, version: int) -> State:
    """Formats 1 and 2 told only float32 from the rest, and had no sketch."""
    old = _moments_of_format_1(old) if version == 1 else old
    bits = 32 if old["single_precision"] else 64
    return _moments_in_format_4(old) | {"input_bits": bits, "sketch": None, "n_sketched": 0}


def _moments_of_format_1(old: State) -> State:
    """One whole Gram matrix held the targets too, and the least weight was not recorded."""
    whole, n, counts = old["gram"], old["ones"] + old["n_features"], old["survey"][COUNT]
    is_unweighted = old["total_weight"] == old["n_rows"] and (counts == counts.round()).all()
    return old | {
        "gram": packed(np.triu(whole[:, :n, :n])),
        "cross": whole[:, :n, n:].copy(),
        "squares": whole.diagonal(0, 1, 2)[:, n:].copy(),
        "least_weight": float(is_unweighted),  # 0 stands for unknown.
    }


def _regressor_of_format_1(state: State, old: State) -> State:
    """Its dense factor had T, but not all of the null space."""
    options = Options(
        alpha=float(state["alpha"]) if np.isnan(state["df_resid_"]) else 0.0,
        tol=old["tol"],
        shift=state["shift"],
        min_norm=bool(old["null_space"].shape[1] > 0 or state["support_"].all()),
    )
    moments = _dense_moments(state)
    problem = Problem(dense_gram(moments, options.alpha, options.tol))
    factor = dense_factor(problem, DD(old["T"]), _kept_columns(state, moments.ones))
    return store_fit(Fit.of(moments, options, with_null_vectors(factor, None)))


def _dense_moments(state: State) -> Moments:
    moments = load_moments(state["_moments"])
    assert isinstance(moments, Moments)
    return moments


def _kept_columns(state: State, ones: int) -> Integers:
    return np.flatnonzero(np.append(np.ones(ones, np.bool_), state["support_"]))
