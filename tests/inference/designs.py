"""Panels, and what statsmodels says of them."""

from typing import NamedTuple

import numpy as np
import statsmodels.api as sm

KINDS = "classical", "HC0", "HC1", "HC2", "HC3", "one way", "two ways"


class Panel(NamedTuple):
    X: np.ndarray  # Three covariates, then all the dummies of 12 units and of 5 years.
    y: np.ndarray
    weights: np.ndarray
    unit: np.ndarray
    year: np.ndarray
    groups: np.ndarray  # Two columns that cut across the effects.

    @property
    def independent(self):
        """The ones, and X without the last dummy of each effect."""
        return sm.add_constant(np.delete(self.X, [14, 19], axis=1))


def panel(m=240, seed=0):
    rng = np.random.default_rng(seed)
    unit, year = rng.integers(12, size=m), rng.integers(5, size=m)
    x = rng.standard_normal((m, 3)) * [1, 30, 0.01] + [0, 50, 0]
    X = np.hstack([x, np.eye(12)[unit], np.eye(5)[year]])
    y = x @ [0.2, -0.01, 5] + np.sin(unit) + rng.standard_normal(m) * (0.5 + abs(x[:, 0]))
    groups = np.column_stack([rng.integers(25, size=m), rng.integers(18, size=m)])
    return Panel(X, y, rng.uniform(0.1, 9, m), unit, year, groups)


def options(kind, groups):
    if kind.endswith(("way", "ways")):
        return {"cov_type": "cluster", "groups": groups if kind == "two ways" else groups[:, 0]}
    return {"cov_type": kind}


def peer(A, y, weights, kind, groups=None):
    model = sm.OLS(y, A) if weights is None else sm.WLS(y, A, weights)
    given = options(kind, groups)
    name = given.pop("cov_type").replace("classical", "nonrobust")
    return model.fit(method="qr", cov_type=name, cov_kwds=given or None, use_t=True)


def hat(A, weights=None):
    Q = np.linalg.qr(A if weights is None else A * np.sqrt(weights)[:, None])[0]
    return np.square(Q).sum(axis=1)


def assert_same_covariance(found, right, tolerance=1e-10):
    spreads = np.sqrt(np.abs(right.diagonal()))
    assert found.shape == right.shape
    assert np.abs((found - right) / np.outer(spreads, spreads)).max() < tolerance
