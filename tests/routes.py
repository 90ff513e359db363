"""Budgets that send even a small matrix down a route that costs would not choose."""

import contextlib
import dataclasses
import functools
import math
from unittest import mock

from sksqr._solve import options

SPARSE = {"few_columns": 0, "few_dense_columns": 0, "most_dense_columns": 0}
ROUTES = {
    "by cost": {},
    "dense": {"few_columns": math.inf, "most_dual_rows": 0},
    "sparse": SPARSE | {"most_dual_rows": 0},
    "long rows": SPARSE | {"most_dual_rows": 0, "fewest_for_long_rows": 0, "long_row": 6},
    # The rows stand in for XᵀX wherever the method allows: in an iteration, and for wide X.
    "rows": SPARSE | {"fewest_for_dual": 0, "gram_entries": 0},
}


@contextlib.contextmanager
def forcing(route="by cost", **budgets):
    """Have every estimator and function pass these budgets, on top of an outer block's."""
    chosen = dataclasses.replace(options.Budgets(), **ROUTES[route] | budgets)
    with mock.patch.object(options, "Budgets", functools.partial(dataclasses.replace, chosen)):
        yield
