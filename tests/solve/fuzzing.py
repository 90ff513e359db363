"""Seeded rank-deficient problems, and what is wrong with their fits by either route.

    PYTHONPATH=examples python -m tests.solve.fuzzing 0 500    # Seeds 0 to 499 of every family.

The yardstick is exact fractions. Where X has singular values close to `tol`, the rank is a matter
of judgement, and only what every good choice shares is checked, against LAPACK's SVD.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from sksqr import QRLeastSquares
from sksqr.linalg import qr_factor

import exact
from ..routes import forcing

_EXACT = 1e-13
_ROUNDED = 1e-5  # The rounding of X may move its least norm this far, through a hard column.
ROUTES = {
    "dense": lambda X: {"route": "dense"},
    "eliminated": lambda X: {"route": "sparse"},
    "long rows": lambda X: {
        "route": "long rows",
        "long_row": np.quantile(np.count_nonzero(X, axis=1), 0.7) + 2,
    },
}


def dummies(codes):
    return np.eye(codes.max() + 1)[codes]


def formula(rng):
    """Fixed effects beside covariates, of which some vary only between levels."""
    m = rng.integers(25, 70)
    unit, period, firm = (rng.integers(rng.integers(2, most), size=m) for most in (10, 6, 5))
    x, year = rng.standard_normal(m), 2010.0 + period
    terms = [dummies(unit), dummies(period), dummies(firm), x, year, year**2]
    terms += [year - rng.integers(1950, 1990, 10)[unit], rng.standard_normal(10)[unit]]
    terms += [np.log(rng.uniform(1e4, 1.1e4, 6))[period], dummies(firm) * x[:, None]]
    terms += [dummies(firm) * year[:, None], dummies(unit // 3), (period > 1) * (unit < 3)]
    return np.column_stack([terms[i] for i in rng.permutation(len(terms))[: rng.integers(3, 8)]])


def unix_trends(rng):
    unit, period = np.divmod(np.flatnonzero(rng.random(16) < 0.85), 2)
    units, age = np.eye(8)[unit], rng.integers(20, 60, 8)[unit] + period
    firms, time = np.eye(3)[rng.integers(3, size=len(unit))], 1.7e9 + period[:, None]
    return np.column_stack([units, units * time, np.eye(2)[period], firms, age])


def thin_splines(rng, m=130, n=120):
    """Cubic B-splines with about one point for each, so that long stretches are tied."""
    return BSpline.design_matrix(rng.random(m) ** 2, np.arange(-3, n + 1) / (n - 3), 3).toarray()


def few_splines(rng):
    return thin_splines(rng, 26, 24)


def mixed_units(rng):
    X = formula(rng)
    return X * 2.0 ** rng.integers(-20, 20, X.shape[1])


def nearly_dependent(rng):
    """Whole numbers, in which some columns are sums of others and some are nearly so."""
    m, n = rng.integers(10, 40), rng.integers(6, 18)
    X = rng.integers(-9, 10, (m, n)) * (rng.random((m, n)) < 0.3) * 1.0
    for j in range(rng.integers(1, 4)):
        X[:, j] += 2.0 ** rng.integers(10, 36) * X[:, rng.integers(3, n)]
    sums = X @ (rng.integers(-2, 3, (n, 4)) * (rng.random((n, 4)) < 0.2))
    return rng.permutation(np.hstack([X, sums]), axis=1)


def rounded_sums(rng):
    """The same, in columns that have been rounded since. Returns them before and after."""
    X = nearly_dependent(rng) if rng.random() < 0.5 else formula(rng)
    X = exact.fractions(X) * exact.fractions(rng.uniform(1, 2, (len(X), 1)))
    return X, X.astype(float)


def close_to_tol(rng):
    """The same, with errors of up to a third of the tolerance."""
    X = nearly_dependent(rng) if rng.random() < 0.5 else formula(rng)
    return exact.fractions(X), X * (1 + 3e-15 * rng.uniform(-1, 1, X.shape))


def single_dummies(rng):
    """Dummies and whole numbers, which are exact in float32."""
    m = rng.integers(25, 70)
    codes = rng.integers(rng.integers(2, 8, 3), size=(m, 3)).T
    X = np.column_stack([*map(dummies, codes), codes[0] * codes[1], rng.integers(99, size=m)])
    return X.astype(np.float32)


def single_precision(rng):
    """A design in float32, with one column that is a sum of others before rounding."""
    m = rng.integers(25, 70)
    X = [dummies(rng.integers(levels, size=m)) for levels in rng.integers(2, 8, 2)]
    X = np.hstack([*X, rng.standard_normal((m, 3))]).astype(np.float32)
    X, n = exact.fractions(X), X.shape[1]
    total = X @ exact.fractions(rng.standard_normal(n) * (rng.random(n) < 0.3))
    X = rng.permutation(np.column_stack([X, total]), axis=1)
    return X, X.astype(np.float32)


FAMILIES = [formula, unix_trends, few_splines, thin_splines, mixed_units, nearly_dependent]
FAMILIES += [rounded_sums, close_to_tol, single_dummies, single_precision]


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    fit_intercept: bool
    tol: float
    values: np.ndarray  # The singular values of [1, X], with weights and with columns of norm 1.
    coef: np.ndarray | None  # This and the rest are None if the rank is in doubt.
    support: np.ndarray | None = None
    is_identified: np.ndarray | None = None
    accuracy: float = 0.0  # To which X determines `coef`.
    fitted: np.ndarray | None = None


def draw(family, seed):
    rng = np.random.default_rng(seed)
    ideal, X = made if isinstance(made := family(rng), tuple) else (made, made)
    y, ones = rng.standard_normal(len(X)), int(seed % 3 > 0)
    weights = 10 ** rng.uniform(-1, 1, len(X)) if seed % 4 == 3 else None
    if seed % 8 == 7:  # They span 1e12, by row or by group.
        weights = weights**6 if seed % 16 == 7 else np.where(X[:, 0] == 0, 1e6, 1e-6)
    w, tol = np.ones(len(X)) if weights is None else weights, 1e-14 if X.itemsize == 8 else 3e-7
    A = np.column_stack([np.ones((len(X), ones)), X]) * np.sqrt(w)[:, None]
    scaled = A / np.linalg.norm(A, axis=0).clip(1e-300)
    values = np.linalg.svd(scaled, compute_uv=False)
    case = Case(X, y, weights, bool(ones), tol, values, None)
    if family is thin_splines:  # Too large for fractions.
        return case

    A = np.column_stack([exact.fractions(np.ones((len(X), 1)))[:, :ones], exact.fractions(ideal)])
    weighted = A.T * exact.fractions(w)
    x, null = exact.solve(weighted @ A, weighted @ exact.fractions(y))
    if (smallest := values[A.shape[1] - null.shape[1] - 1]) < 30 * tol:
        return case
    fitted, x, N = (A @ x).astype(float), x[ones:], null[ones:]
    coef = (x - N @ exact.solve(N.T @ N, N.T @ x)[0] if N.size else x).astype(float)
    support = np.ones(len(x), bool)
    support[[np.flatnonzero(vector)[-1] for vector in N.T]] = False
    in_order = np.linalg.svd(scaled[:, np.append(np.ones(ones, bool), support)], compute_uv=False)
    if ideal is not X or in_order[-1] < 1e-6:  # The order may then give way.
        support = None
    accuracy = _EXACT if ideal is X else max(10 * tol / smallest, _ROUNDED)
    return case._replace(
        coef=coef,
        support=support,
        is_identified=(N == 0).all(axis=1),
        accuracy=accuracy,
        fitted=fitted,
    )


def faults(case, route, checks=None):
    """Name all that is wrong, with its size. Wrong numbers that came with a warning are not."""
    with forcing(**ROUTES[route](case.X)), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = {}
        for check in checks or CHECKS:
            caught.clear()
            wrong = {name: size for name, size, most in check(case) if not size <= most}
            found |= {f"warning in {check.__name__}": 0} if caught else wrong
        return found


def _model(case, **options):
    """Take doubles as exact, so that the rank is that of the fractions."""
    tol = case.tol if case.X.itemsize == 8 else None
    return QRLeastSquares(fit_intercept=case.fit_intercept, tol=tol, **options)


def _fit(case, **options):
    return _model(case, **options).fit(sparse.csr_array(case.X), case.y, case.weights)


def _norm(case, values):
    """Return a weighted norm over the rows, relative to y's."""
    roots = 1.0 if case.weights is None else np.sqrt(case.weights)
    return np.linalg.norm(roots * values) / np.linalg.norm(roots * case.y)


def _judge_solution(case, model, accuracy):
    """The fit must be right. So must least norm, unless it takes coefficients that cancel."""
    X = case.X.astype(float)
    rounding = 2.0**-53 * _norm(case, np.abs(X) @ np.abs(model.coef_))
    most = max(accuracy, 1e-10) + 10 * rounding
    yield "fit", _norm(case, model.predict(X) - case.fitted), most
    if 2.0**-53 * _norm(case, np.abs(X) @ np.abs(case.coef)) < 1e-11:
        yield "least norm", exact.relative_error(model.coef_, case.coef), accuracy


def _rank(case, rank):
    """Return by how much a rank lies outside those that the singular values allow."""
    least, most = ((case.values > factor * case.tol).sum() for factor in (30, 1 / 30))
    return max(least - rank, rank - (least if case.coef is not None else most))


def _least_norm(case):
    model = _fit(case)
    yield "rank", _rank(case, model.rank_ + case.fit_intercept), 0
    yield "count of support", abs(model.support_.sum() - model.rank_), 0
    if case.coef is not None:
        yield from _judge_solution(case, model, case.accuracy)
        is_identified = model._fit.factor.is_identified[case.fit_intercept :]
        yield "identified", (is_identified & ~case.is_identified).sum(), 0
        yield "not identified", (~is_identified & case.is_identified).sum(), 0
    if case.support is not None:
        yield "support", (model.support_ != case.support).sum(), 0


def _basic(case):
    model = _fit(case, solution="basic")
    yield "basic rank", _rank(case, model.rank_ + case.fit_intercept), 0
    yield "basic count", abs(model.support_.sum() - model.rank_), 0
    yield "basic zeros", np.count_nonzero(model.coef_[~model.support_]), 0
    if case.support is not None:
        yield "basic support", (model.support_ != case.support).sum(), 0


def _batches(case):
    whole, model = _fit(case), _model(case)
    for rows in np.array_split(np.arange(len(case.y)), 2):
        weights = None if case.weights is None else case.weights[rows]
        model.partial_fit(sparse.csr_array(case.X[rows]), case.y[rows], weights)
    if case.coef is not None:
        if case.support is not None or case.accuracy != _EXACT:  # Else the order may give way.
            yield "batches' support", (model.support_ != whole.support_).sum(), 0
        for name, *sizes in _judge_solution(case, model, max(case.accuracy, _ROUNDED / 100)):
            yield f"batches' {name}", *sizes


def _q_and_r(case):
    factor, X = qr_factor(sparse.csr_array(case.X)), case.X.astype(float)
    norms, N = np.linalg.norm(X, axis=0).clip(1e-300), factor.null_space().toarray()
    missed = np.linalg.norm(factor.Q @ factor.R - X[:, factor.order], axis=0)
    yield "Q·R", (missed / norms[factor.order]).max() / case.tol, 30
    ratios = np.linalg.norm(X @ N, axis=0) / np.linalg.norm(norms[:, None] * N, axis=0).clip(1e-300)
    yield "X·N", ratios.max(initial=0.0) / case.tol, 10


CHECKS = [_least_norm, _basic, _q_and_r, _batches]

if __name__ == "__main__":
    for family in FAMILIES:
        for seed in range(*map(int, sys.argv[1:])):
            case = draw(family, seed)
            for route in ROUTES:
                if found := faults(case, route):
                    print(family.__name__, seed, route, found)
