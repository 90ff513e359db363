"""The tiled product on operands in every layout, against exact integers."""

import numpy as np
import pytest

from sksqr._kernels.lanes import padded
from sksqr._kernels.product import PANEL, PANELS_AT_ONCE, Strips, accumulate, product
from sksqr._kernels.tiles import SIDE
from sksqr._runtime import threads

from ..helpers import U


def inside_nans(parts, index, shape):
    """Return a view that equals `parts`, in which a read past any edge shows."""
    view = np.full((len(parts), *shape), np.nan)[(slice(None), *index)]
    view[:] = parts
    return view


def by_rows(parts):
    return inside_nans(parts, np.s_[9:-9, 9:-9], np.add(parts.shape[1:], 18))


def stepped(parts):
    return inside_nans(parts, np.s_[::2, ::3], np.multiply(parts.shape[1:], (2, 3)))


def backwards(parts):
    return inside_nans(parts, np.s_[-10:8:-1, -10:8:-1], np.add(parts.shape[1:], 18))


def interleaved(parts):
    return np.moveaxis(np.moveaxis(parts, 0, 2).copy(), 2, 0)


LAYOUTS = [by_rows, stepped, backwards, interleaved]


def laid_out(parts, layout, is_transposed):
    view = layout(parts.swapaxes(1, 2)).swapaxes(1, 2) if is_transposed else layout(parts)
    view.flags.writeable = False
    return view


def integers(parts):
    return np.vectorize(int, otypes=[object])(parts).sum(axis=0)


def operand(rng, count, depth, width):
    """Return whole numbers of 60 bits in two parts, or of 53 in one."""
    hi = rng.integers(-(2**53), 2**53, (depth, width)) * 2.0**7
    lo = np.trunc(hi * U * rng.uniform(-0.5, 0.5, hi.shape))
    return np.array([hi, lo][:count])


def assert_is_product(C, A, B):
    error = np.abs((integers(C) - integers(A).T @ integers(B)).astype(float))
    sizes = np.outer(np.linalg.norm(A[0], axis=0), np.linalg.norm(B[0], axis=0))
    assert (error <= 100 * U**2 * sizes).all()


@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_at_sizes_off_a_tile(rng, layout, is_transposed):
    for depth, width in [(1, 1), (1, 9), (7, 1), (8, 8), (PANEL + 1, 17), (PANEL - 3, 3)]:
        for a_count, b_count in [(1, 1), (1, 2), (2, 1), (2, 2)]:
            A, B = operand(rng, a_count, depth, width), operand(rng, b_count, depth, 10)
            left, right = (Strips(laid_out(M, layout, is_transposed)) for M in (A, B))
            assert_is_product(product(left, right), A, B)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_lone_low_word_is_found_in_any_row(is_transposed):
    for place in np.ndindex(5, 3):
        A = np.array([np.ones((5, 3)), np.zeros((5, 3))])
        A[1][place] = 2.0**-60
        found = product(Strips(laid_out(A, by_rows, is_transposed)), Strips(np.eye(5)[None]))
        assert np.array_equal(found, A.swapaxes(1, 2))


@pytest.mark.parametrize("is_transposed", [False, True])
def test_skipping_zeros_loses_no_lone_entry(rng, is_transposed):
    depth = PANEL * PANELS_AT_ONCE + 11
    B = rng.integers(1, 99, (1, depth, 2)) * 1.0
    for k in range(depth):
        A = np.zeros((1, depth, 9))
        A[0, k, k % 9] = 3.0
        found = product(Strips(laid_out(A, by_rows, is_transposed)), Strips(B))
        assert np.array_equal(found.sum(axis=0), A[0].T @ B[0])


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("count", [1, 2])
def test_one_term_may_take_the_whole_bound(rng, count, sign):
    """A negative one all but halves the anchor, which is the limit of Sterbenz's lemma."""
    A, B = (operand(rng, count, 1, 30) for _ in range(2))
    A, B = A * np.sign(A[0]), B * np.sign(B[0]) * sign
    assert_is_product(product(Strips(A), Strips(B)), A, B)


@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize("clear", [False, True])
def test_threads_share_the_packing_and_the_tiles(rng, monkeypatch, clear, is_transposed):
    monkeypatch.setattr(threads, "thread_count", lambda work: 3)
    A, B = (rng.integers(-99, 99, (1, 300, width)) * 1.0 for width in (77, 21))
    C = np.zeros((2, padded(77, SIDE), padded(21, SIDE)))
    C[0] = np.nan if clear else 5.0
    left, right = (Strips(laid_out(M, by_rows, is_transposed)) for M in (A, B))
    accumulate(C, left, right, sign=-1.0, clear=clear)
    assert np.array_equal(C.sum(axis=0)[:77, :21], 5.0 * (not clear) - A[0].T @ B[0])
