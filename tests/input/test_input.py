"""One matrix gives one answer in every form, and bad input gets an error that names the cause."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.base import clone

from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr.datasets import make_dense_svd

from exact import orthogonality, relative_error

X = np.random.default_rng(0).integers(-2, 5, (24, 6)).clip(0).astype(float)
Y = np.random.default_rng(1).standard_normal(24)
ESTIMATORS = [ShiftedCholeskyQR, QRLeastSquares, lambda: QRLeastSquares(solver="iterative")]


def with_arrays(matrix, **arrays):
    for name, array in arrays.items():
        setattr(matrix, name, array(getattr(matrix, name)))
    return matrix


def untidy():
    """Every entry, zeros too, is stored as two halves, in falling column order."""
    columns = np.tile(np.r_[5:-1:-1, 5:-1:-1], 24)
    data = np.hstack([X[:, ::-1] / 2] * 2).ravel()
    return sparse.csr_array((data, columns, np.arange(0, 12 * 25, 12)), X.shape)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned():
    return np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)


def big_endian(array):
    return array.astype(array.dtype.newbyteorder(">"))


def wide_indices(array):
    return array.astype(np.int64)


FORMS = {
    f"{name}_{kind}": lambda name=name, kind=kind: getattr(sparse, f"{name}_{kind}")(X)
    for name in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
    for kind in ("array", "matrix")
}
FORMS |= {str(t): lambda t=t: X.astype(t) for t in ("u1", "i8", "f2", "g", ">f8", ">i4", object)}
FORMS |= {
    "int64 indices": lambda: with_arrays(
        sparse.csr_array(X), indices=wide_indices, indptr=wide_indices
    ),
    "read-only csr": lambda: with_arrays(sparse.csr_array(X), data=read_only, indices=read_only),
    "big-endian csr": lambda: with_arrays(sparse.csr_array(X), data=big_endian),
    "big-endian csc": lambda: with_arrays(sparse.csc_array(X), data=big_endian),
    "integer csr": lambda: sparse.csr_array(X.astype(np.int8)),
    "untidy csr": untidy,
    "untidy csc": lambda: untidy().tocsc(),
    "untidy coo": lambda: untidy().tocoo(),
    "list": X.tolist,
    "fortran": lambda: np.asfortranarray(X),
    "strided": lambda: np.repeat(X[::-1], 2, axis=1)[::-1, ::2],
    "read-only": lambda: read_only(X),
    "unaligned": unaligned,
    "unmasked": lambda: np.ma.array(X),
    "pandas": lambda: pd.DataFrame(X),
    "pandas nullable": lambda: pd.DataFrame(X).astype({0: "Int64", 1: "Float64", 2: object}),
    "pandas sparse": lambda: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "pandas sparse, other fill": lambda: pd.DataFrame(X).astype(pd.SparseDtype(float, 1)),
    "pandas partly sparse": lambda: pd.DataFrame(X).astype({0: pd.SparseDtype(float, 0)}),
    "polars": lambda: pl.DataFrame(X).cast({"column_0": pl.Int32}),
}


def apply(model, data):
    return model.transform(data) if hasattr(model, "transform") else model.predict(data)


@pytest.mark.parametrize("make", ESTIMATORS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_one_answer_and_is_left_alone(make, form):
    data = FORMS[form]()
    before = pickle.dumps(copy.deepcopy(data))
    model, right = make().fit(data, Y), make().fit(X, Y)
    found = apply(model, data)
    assert found.dtype == np.float64
    assert relative_error(found, apply(right, X)) < 1e-15
    assert model.shift_ == pytest.approx(right.shift_, rel=1e-14, abs=0)
    if sparse.issparse(data) or isinstance(data, np.ndarray):
        assert pickle.dumps(copy.deepcopy(data)) == before


def test_memory_mapped(tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert np.array_equal(
        ShiftedCholeskyQR().fit_transform(mapped), ShiftedCholeskyQR().fit_transform(X)
    )


def test_duplicate_booleans_add_as_scipy_adds_them():
    flags = with_arrays(untidy(), data=lambda data: data > 0)
    assert np.array_equal(ShiftedCholeskyQR().fit(flags).R_, ShiftedCholeskyQR().fit(X > 0).R_)


@pytest.mark.parametrize(
    "convert", [np.asarray, big_endian, sparse.csc_array, pd.DataFrame, pl.DataFrame]
)
def test_float32_is_computed_in_float64_and_comes_back(convert):
    single = make_dense_svd(1e-4, n_samples=200, n_features=5, random_state=0).astype(np.float32)
    model = ShiftedCholeskyQR()
    Q = model.fit_transform(convert(single))
    assert Q.dtype == model.inverse_transform(Q).dtype == np.float32
    assert np.array_equal(Q, ShiftedCholeskyQR().fit_transform(single.astype(float)).astype("f4"))
    assert QRLeastSquares().fit(convert(single), Q[:, 0]).predict(convert(single)).dtype == "f4"


@pytest.mark.parametrize("with_mean", [False, True])
@pytest.mark.parametrize("shift", ["min", "norm2", 1e-9])
@pytest.mark.parametrize(
    "scale",
    [1e200, 1e-200, 1e305, 1e-305, np.geomspace(1e-120, 1e120, 6), np.geomspace(1e250, 1e-250, 6)],
)
def test_extreme_scales_give_the_same_q(layout, scale, shift, with_mean):
    model = ShiftedCholeskyQR(with_mean=with_mean, shift=shift)
    Q = model.fit_transform(layout(X * scale))
    assert relative_error(Q, ShiftedCholeskyQR(with_mean=with_mean).fit_transform(X)) < 2e-15
    assert relative_error(model.inverse_transform(Q) / scale, X) < 2e-15
    assert 0 < model.shift_ < np.inf

    # Beside far larger columns, tiny ones that explain nothing would be taken for rounding.
    model = QRLeastSquares(shift=shift, tol=1e-14 if np.ndim(scale) else None)
    found, right = (clone(model).fit(data, Y) for data in (layout(X * scale), X))
    assert relative_error(found.coef_ * scale, right.coef_) < 1e-14
    assert relative_error(found.coef_stderr_ * scale, right.coef_stderr_) < 1e-14


@pytest.mark.parametrize("unit", [1e-300, 1e-20, 1e20, 1e300])
def test_extreme_weights(layout, unit):
    w = np.arange(1, 25)
    Q = ShiftedCholeskyQR(with_mean=True).fit_transform(layout(X), sample_weight=w * unit)
    assert orthogonality(Q, w * unit) < 2e-15
    found, right = (QRLeastSquares().fit(layout(X), Y, v).coef_ for v in (w * unit, w))
    assert relative_error(found, right) < 1e-14


def test_results_beyond_float64_are_refused():
    with pytest.raises(ValueError, match="R would overflow"):
        ShiftedCholeskyQR().fit(np.full((9, 1), 1.7e308))
    with pytest.raises(ValueError, match="coefficient would overflow"):
        QRLeastSquares().fit(X * 1e-200, Y * 1e200)


def spoiled(value):
    data = X.astype(type(value))
    data[-1, -1] = value
    return data


@pytest.mark.parametrize("make", ESTIMATORS)
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        *[
            (layout(data), cause)
            for layout in (np.asarray, sparse.coo_array)
            for data, cause in [
                (spoiled(np.nan), "NaN"),
                (spoiled(-np.inf), "infinity"),
                (spoiled(1j), "Complex"),
                (X[:0], "0 sample"),
                (X[:, :0], "0 feature"),
                (X[:, 0], "2D"),
            ]
        ],
        (X.astype(str), "must hold numbers"),
        (np.ma.masked_equal(X, 1), "masked"),
        (pd.DataFrame(spoiled(np.nan)).astype("Int64"), "NaN"),
        (pd.DataFrame(spoiled(np.nan)).astype(pd.SparseDtype(float)), "NaN"),
        (pd.DataFrame(spoiled(1j)), "Complex"),
        (pd.DataFrame(X).astype({0: str}).replace("1.0", "one"), "must hold numbers"),
        (pd.DataFrame(X).astype("datetime64[ns]"), "column 0 is datetime64"),
        (pl.DataFrame(X).cast({"column_2": pl.Date}), "'column_2' is Date"),
        (pl.DataFrame(X).lazy(), "collect"),
    ],
)
def test_bad_x_is_named_and_the_model_is_kept(make, data, cause):
    model = make().fit(X, Y)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=cause):
        model.fit(data, Y)
    with pytest.raises(ValueError, match=cause):
        apply(model, data)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("make", ESTIMATORS)
def test_wrong_width(make):
    with pytest.raises(ValueError, match=r"X has 5 features, but .* is expecting 6"):
        apply(make().fit(X, Y), X[:, 1:])


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    ("y", "weights", "cause"),
    [
        (None, None, "requires y"),
        (Y[1:], None, "X has 24 rows and y has 23"),
        (Y * np.nan, None, "y contains NaN"),
        (Y * 1j, None, "Complex"),
        (Y[:, None, None], None, "y must have shape"),
        (Y, Y, "Negative"),
        (Y, np.inf, "sample_weight contains infinity"),
        (Y, 0, "all zero"),
        (Y, X, "must be 1D"),
        (Y, 1e308, "overflows"),
    ],
)
def test_bad_targets_and_weights(solver, y, weights, cause):
    with pytest.raises(ValueError, match=cause):
        QRLeastSquares(solver=solver).fit(X, y, weights)


@pytest.mark.parametrize("estimator", [ShiftedCholeskyQR, QRLeastSquares])
@pytest.mark.parametrize("value", ["nonsense", -1, np.nan, np.inf, [[1]], [-1]])
def test_every_parameter_is_checked(estimator, value):
    for name in estimator().get_params():
        with pytest.raises(ValueError, match=f"'{name}' parameter must be"):
            estimator(**{name: value}).fit(X, Y)


def put(position, value):
    def change(array):
        array[position] = value
        return array

    return change


@pytest.mark.parametrize("make", ESTIMATORS)
@pytest.mark.parametrize(
    ("form", "arrays"),
    [
        *[
            (form, arrays)
            for form in ("csr_array", "csc_matrix", "bsr_array")
            for arrays in (
                {"indices": put(-1, 24)},
                {"indices": put(0, -1)},
                {"indptr": put(0, 1)},
                {"indptr": put(1, 10**6)},
                {"indptr": put(-1, 10**6)},
                {"indptr": lambda a: a[:-1]},
                {"data": lambda a: a[:-1]},
                {"indices": lambda a: a.astype(float)},
            )
        ],
        ("coo_array", {"coords": lambda pair: (pair[0] + 1, pair[1])}),
        ("coo_array", {"data": lambda a: a[:-1]}),
        ("lil_array", {"rows": lambda rows: put(0, [99] * len(rows[0]))(rows)}),
        ("lil_array", {"rows": put(0, [])}),
        ("dia_array", {"offsets": lambda a: a[:-1]}),
    ],
)
def test_corrupt_structure_is_refused(make, form, arrays):
    corrupt = with_arrays(FORMS[form](), **arrays)
    with pytest.raises(ValueError, match="corrupt"):
        make().fit(corrupt, Y)
    with pytest.raises(ValueError, match="corrupt"):
        apply(make().fit(X, Y), corrupt)
