"""The route is chosen before the rows are read, from X's shape and pattern."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr

from sksqr import QRLeastSquares
from sksqr._fit.pattern import Pattern
from sksqr._fit.plan import plan
from sksqr._fit.reading import ROWS_ONLY
from sksqr._rows.reader import Reader
from sksqr._runtime import memory
from sksqr._solve.options import Budgets, Options
from sksqr.inference import aliases, summary

import workloads
from exact import relative_error


def steps_for(X, **options):
    options = Options(**{"solver": "auto", "is_sparse": sparse.issparse(X)} | options)
    return list(plan(Pattern.of(Reader(X)), options))


def shuffled(X):
    rng = np.random.default_rng(0)
    return X[rng.permutation(X.shape[0])][:, rng.permutation(X.shape[1])].sorted_indices()


def scattered_band(m=60_000, n=30_000, width=300):
    X = workloads.scattered(m, width, 8)
    columns = X.indices + np.repeat(np.arange(m) * (n - width) // m, np.diff(X.indptr))
    return sparse.csr_array((X.data, columns, X.indptr), (m, n))


CHEAP_TO_FACTOR = {
    "grid": lambda: workloads.grid(150),
    "surface": lambda: workloads.surface(40_000, 120),
    "band": scattered_band,
    "blocks": lambda: sparse.block_diag([workloads.scattered(400, 200, 8)] * 60, "csr"),
    "panel": lambda: workloads.movers(20_000, 2000, 5, 0.05, None).X,
    "ratings": lambda: workloads.indicators(
        list(np.random.default_rng(0).integers([20_000, 1000], size=(200_000, 2)).T), [20_000, 1000]
    ),
}


@pytest.mark.parametrize("name", CHEAP_TO_FACTOR)
def test_a_pattern_that_can_be_cut_apart_is_not_taken_for_a_random_one(name):
    X = CHEAP_TO_FACTOR[name]()
    assert [steps_for(each)[0].method for each in (X, shuffled(X))] == ["elimination"] * 2


@pytest.mark.parametrize("shape", [(20_000, 10_000), (20_000, 5500), (60_000, 40_000)])
@pytest.mark.parametrize("per_row", [10, 30])
@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_a_scattered_matrix_never_has_its_gram_matrix_formed(shape, per_row, alpha):
    first = steps_for(workloads.scattered(*shape, per_row), alpha=alpha)[0]
    assert (first.iterates, first.layout) == (True, ROWS_ONLY)


@pytest.mark.parametrize(
    ("shape", "is_sparse", "options", "method"),
    [
        ((300, 100), True, {}, "dense"),
        ((3000, 2001), True, {}, "elimination"),
        ((3000, 2001), True, {"solver": "iterative"}, "preconditioned"),
        ((3000, 2001), True, {"solver": "iterative", "tol": 1e-9}, "elimination"),
        ((3000, 2001), True, {"solver": "shifted_cholesky"}, "tree"),
        ((3000, 2001), True, {"budgets": Budgets(quick_work=1e3)}, "plain"),
        ((2100, 2001), False, {}, "dense"),
        ((50, 2001), False, {}, "dual"),
        ((50, 2001), False, {"alpha": 1.0}, "plain"),
        ((50, 2001), False, {"min_norm": False}, "elimination"),
    ],
)
def test_the_first_step(shape, is_sparse, options, method):
    X = workloads.scattered(*shape, 3) if is_sparse else np.ones(shape)
    steps = [step for step in steps_for(X, **options) if step.most_work > 1e4]
    assert steps[0].method == method


def test_a_penalised_fit_factors_only_where_that_is_as_quick(rng):
    for X, solver in (
        (workloads.banded(9000, 3000), "direct"),
        (workloads.scattered(9000, 3000, 6), "iterative"),
    ):
        y = rng.standard_normal(9000)
        model = QRLeastSquares(alpha=1.0, fit_intercept=False).fit(X, y)
        assert model.solver_ == solver
        assert relative_error(model.coef_, lsqr(X, y, 1.0, atol=1e-15, btol=1e-15)[0]) < 1e-11


def test_verbose_prints_each_step_with_its_reason(rng, capsys):
    QRLeastSquares(verbose=1).fit(workloads.banded(9000, 3000), rng.random(9000))
    assert "elimination: a factor may take only seconds" in capsys.readouterr().out


def test_a_scattered_fit_takes_little_memory(rng):
    X, b = workloads.scattered(20_000, 10_000, 30), rng.standard_normal(10_000)
    y = X @ b
    QRLeastSquares().fit(X, y)  # Compiling takes memory too.
    tracemalloc.start()
    model = QRLeastSquares().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * (X.data.nbytes + X.indices.nbytes)
    assert relative_error(model.coef_, b) < 1e-11


def test_a_gram_matrix_that_does_not_fit_is_iterated(rng, monkeypatch):
    X, b = workloads.scattered(4000, 1900, 60), rng.standard_normal(1900)
    monkeypatch.setattr(memory, "available", lambda: 4e7)
    model = QRLeastSquares().fit(X, X @ b)
    assert model.solver_ == "iterative"
    assert relative_error(model.coef_, b) < 1e-11
    with pytest.raises(MemoryError, match='solver="iterative"'):
        QRLeastSquares(solver="direct").fit(X, X @ b)


def test_inference_finds_the_null_vectors_that_a_plain_iteration_did_without(rng, force):
    force("rows")
    X = workloads.indicators(list(rng.integers(30, size=(3, 600))), [30] * 3)
    y = rng.standard_normal(600)
    model, right = (QRLeastSquares(solver=solver).fit(X, y) for solver in ("iterative", "direct"))
    assert not len(model._fit.factor.null)
    assert summary(model, columns=[0]).df_resid == right.df_resid_
    assert list(aliases(model)) == list(aliases(right))


@pytest.mark.parametrize("decimals", [7, 10, 13])
def test_rounded_covariates_need_no_factor(rng, decimals):
    effects = workloads.indicators(list(rng.integers(100, size=(3, 3000))), [100] * 3)
    parts, y = rng.uniform(0.1, 1, (3000, 4)), rng.standard_normal(3000)
    X = sparse.hstack([effects, (parts / parts.sum(axis=1, keepdims=True)).round(decimals)], "csr")
    model = QRLeastSquares(solver="iterative").fit(X, y)
    assert model.solver_ == "iterative"
    assert relative_error(model.coef_, QRLeastSquares().fit(X, y).coef_) < 1e-6
