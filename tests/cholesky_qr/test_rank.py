import warnings

import numpy as np
import pytest

from sksqr import ShiftedCholeskyQR

from ..helpers import one_hot
from exact import orthogonality, relative_error


def check_factorisation(X, **parameters):
    model = ShiftedCholeskyQR(**parameters)
    Q = model.fit_transform(X)
    R = model.R_[:, model.support_]
    assert orthogonality(Q) < 2e-14
    assert relative_error(model.inverse_transform(Q), X) < 1e-13
    assert np.array_equal(R, np.triu(R))
    assert (R.diagonal() > 0).all()
    return model


def test_later_columns_are_dropped_whatever_the_units_order_and_count(rng, layout):
    X = one_hot(rng, 400, [3, 5, 70]).toarray()
    right = [7, 77]
    scales = 10 ** rng.uniform(-100, 100, 78)
    for variant in (X, X * scales, X[rng.permutation(400)], np.tile(X * 0.1, (100, 1))):
        model = ShiftedCholeskyQR().fit(layout(variant))
        assert np.flatnonzero(~model.support_).tolist() == right


def test_a_rare_last_level_is_still_the_one_dropped(layout):
    X = np.zeros((1_000_000, 2))
    X[1:, 0], X[0, 1] = 1, 1
    assert ShiftedCholeskyQR(with_mean=True).fit(layout(X)).support_.tolist() == [True, False]


@pytest.mark.parametrize("shape", [(1, 4), (15, 30), (90, 200)])
def test_wide_input_keeps_its_first_columns(rng, layout, shape):
    model = check_factorisation(layout(rng.standard_normal(shape)))
    assert np.flatnonzero(model.support_).tolist() == list(range(shape[0]))


def test_pivoting_when_the_first_columns_are_nearly_dependent(rng, layout):
    a, b, c = rng.standard_normal((3, 200))
    X = np.column_stack([a, a + 1e-9 * b, b, c])  # In order, b would be known to only 7 digits.
    model = check_factorisation(layout(X))
    assert model.support_.tolist() == [True, False, True, True]
    assert model.condition_ < 2
    streamed = ShiftedCholeskyQR().partial_fit(layout(X[:99])).partial_fit(layout(X[99:]))
    assert np.array_equal(streamed.support_, model.support_)


def test_a_spectrum_without_a_gap(layout):
    X = np.vander(np.linspace(0, 1, 300), 40, increasing=True)
    with pytest.warns(UserWarning, match="not in the columns' order"):
        model = check_factorisation(layout(X))
    assert abs(model.rank_ - np.linalg.matrix_rank(X / np.linalg.norm(X, axis=0), 1e-14)) <= 2


@pytest.mark.parametrize("with_mean", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_leading_powers_are_kept_or_a_warning_names_the_others(layout, dtype, with_mean):
    for degree in range(8, 31):
        X = (np.linspace(0, 1, 100)[:, None] ** np.arange(1, degree + 1)).astype(dtype)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = ShiftedCholeskyQR(with_mean=with_mean).fit(layout(X))
        skipped = np.flatnonzero(~model.support_[: model.order_[-1]])
        assert len(caught) == (len(skipped) > 0)
        assert all(f"in place of [{skipped[0]}" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("tol", "rank"), [(None, 3), (1e-9, 3), (1e-5, 2), (0, 3)])
def test_tol(rng, layout, tol, rank):
    a, b, c = rng.standard_normal((3, 50))
    X = np.column_stack([a, b, a + 1e-7 * c, 2 * b])
    assert ShiftedCholeskyQR(tol=tol).fit(layout(X)).rank_ == rank


def test_dependence_that_no_small_pivot_betrays():
    """Every column is far from its predecessors, but only by a huge combination of them."""
    R = np.eye(70) - np.triu(np.ones((70, 70)), 1)
    assert ShiftedCholeskyQR().fit(R).rank_ == 69


def test_float32_is_dependent_up_to_its_own_rounding(rng, layout):
    a, b = rng.random((2, 500), dtype=np.float32)
    X = np.column_stack([a, b, a + b * np.float32(0.3)])
    assert ShiftedCholeskyQR().fit(layout(X)).rank_ == 2
    assert ShiftedCholeskyQR().fit(layout(X.astype(float))).rank_ == 3


@pytest.mark.parametrize("multiple", [1.0, -3.0, 2.0**-25, 0.1])
@pytest.mark.parametrize(("gap", "is_kept"), [(0.0, False), (1e-17, False), (1e-12, True)])
def test_a_faint_gap_counts_among_exact_repeats(rng, multiple, gap, is_kept):
    """The gap lies in a row of its own, so that it shows only in its square."""
    base = one_hot(rng, 300, [4, 40]).toarray()
    X = np.column_stack([base, base[:, 0] + multiple * base[:, 9], base[:, :2]])
    X = np.vstack([X, gap * np.linalg.norm(X[:, 44]) * np.eye(X.shape[1])[44]])
    kept = np.flatnonzero(ShiftedCholeskyQR().fit(X).support_)
    assert kept.tolist() == [*range(43), *[44] * is_kept]


def test_the_gaps_of_two_near_repeats_do_not_cancel(rng):
    levels = np.tile(np.eye(30), (9, 1))
    for ratio in -rng.uniform(0.5, 2, 300):
        X = np.vstack([np.hstack([levels, levels[:, :2]]), [*np.zeros(30), 1e-13, 1e-13 * ratio]])
        assert np.flatnonzero(~ShiftedCholeskyQR().fit(X).support_).tolist() == [31]
