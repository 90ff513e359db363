"""Frames, masks and other libraries' sparse arrays give what their numbers give."""

import datetime
import decimal
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sparse as pydata
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from sksqr import QRLeastSquares, ShiftedCholeskyQR, linalg
from sksqr._input.data import check_matrix
from sksqr._rows import finite

from .test_input import X, Y
from exact import relative_error


def in_pandas(convert):
    return lambda columns: pd.DataFrame({k: convert(values) for k, values in columns.items()})


def encoded(values):
    return pa.array(values).dictionary_encode()


def sparse_but_first(columns):
    frame = FRAMES["pandas sparse"](columns)
    return frame.assign(**{frame.columns[0]: next(iter(columns.values()))})


FRAMES = {
    "pandas": pd.DataFrame,
    "pandas nullable": in_pandas(pd.array),
    "pandas Arrow": in_pandas(lambda v: pd.arrays.ArrowExtensionArray(pa.array(v))),
    "pandas Arrow dictionary": in_pandas(lambda v: pd.arrays.ArrowExtensionArray(encoded(v))),
    "pandas categories": in_pandas(pd.Categorical),
    "pandas sparse": in_pandas(lambda v: pd.arrays.SparseArray(v, fill_value=v.dtype.type(0))),
    "pandas partly sparse": sparse_but_first,
    "polars": pl.DataFrame,
    "Arrow table": pa.table,
    "Arrow batch": pa.record_batch,
    "Arrow dictionary": lambda columns: pa.table({k: encoded(v) for k, v in columns.items()}),
}
frames = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)


@frames
@pytest.mark.parametrize("narrow", [np.int16, np.uint16])
def test_float32_beside_narrow_integers_is_double(frame, narrow):
    years = np.arange(2020, 2024)
    data = frame({"year": years.astype(narrow), "square": np.float32(years**2)})
    model = QRLeastSquares().fit(data, (years - 2021) ** 2)
    assert relative_error(model.coef_, np.array([-4042, 1])) < 1e-14
    assert model.predict(data).dtype == np.float64


@frames
def test_all_float32_is_single(frame, rng):
    a, b = rng.random((2, 100), np.float32)
    Q = ShiftedCholeskyQR().fit_transform(frame({"a": a, "b": b, "sum": a + b}))
    assert (Q.shape, Q.dtype) == ((100, 2), np.float32)


@frames
def test_every_dtype_keeps_its_values(frame):
    columns = {"f": np.float32([0, 0.1]), "i": np.int32([2**24 + 1, 0]), "u": np.uint64([0, 2**63])}
    columns |= {"b": np.array([True, False]), "n": np.int8([-128, 0])}
    found = sparse.csr_array(check_matrix(frame(columns))).toarray()
    assert found.T.tolist() == [list(map(float, values)) for values in columns.values()]


@pytest.mark.parametrize("sparse_number", [False, True])
@pytest.mark.parametrize("dtype", [bool, np.uint8, float])
def test_sparse_dummies_beside_numbers_stay_sparse(rng, dtype, sparse_number):
    level, x = np.arange(30_000) % 300, rng.standard_normal(30_000)
    table = pd.DataFrame({"x": x, "level": pd.Categorical(level)})
    table = table.astype({"x": pd.SparseDtype(float)}) if sparse_number else table
    dummies = pd.get_dummies(table, sparse=True, dtype=dtype)
    tracemalloc.start()
    try:
        assert check_matrix(dummies).nnz == 60_000
        assert tracemalloc.get_traced_memory()[1] < 30_000 * 300  # Less than dense bytes.
    finally:
        tracemalloc.stop()
    model = QRLeastSquares(fit_intercept=False).fit(dummies, 2 * x + level)
    assert relative_error(model.coef_, np.r_[2, :300]) < 1e-14


DAYS = pd.date_range("2020-01-01", periods=3, unit="ns")
NOT_NUMBERS = {
    "categories": pd.Categorical(DAYS),
    "categories with gaps": pd.Categorical([DAYS[0], None, DAYS[1]]),
    "zoned": DAYS.tz_localize("UTC"),
    "zoned categories": pd.Categorical(DAYS.tz_localize("UTC")),
    "duration categories": pd.Categorical(DAYS - DAYS[0]),
    "periods": DAYS.to_period("D"),
    "period categories": pd.Categorical(DAYS.to_period("D")),
    "intervals": pd.cut([1, 2, 3], 2),
    "sparse": pd.arrays.SparseArray(DAYS.to_numpy()),
    "objects": pd.Series(list(DAYS.to_numpy()), dtype=object),
    "words": pd.Categorical(["a", "b", "a"]),
    "Arrow": pd.arrays.ArrowExtensionArray(pa.array(DAYS.date)),
    "Arrow times": pd.arrays.ArrowExtensionArray(pa.array([datetime.time(1)] * 3)),
    "Arrow dictionary": pd.arrays.ArrowExtensionArray(encoded(DAYS)),
}


@pytest.mark.parametrize("kind", NOT_NUMBERS)
def test_dates_are_refused_however_they_are_held(kind):
    table = pd.DataFrame({"x": [1.0, 2, 4], "when": NOT_NUMBERS[kind]})
    with pytest.raises(ValueError, match="X must hold numbers, but its column 'when'"):
        ShiftedCholeskyQR().fit(table)
    with pytest.raises(ValueError, match="y must hold numbers"):
        QRLeastSquares().fit(table[["x"]], table["when"])


@pytest.mark.parametrize(
    "data",
    [
        pa.table({"x": [1, 2, 4], "when": encoded(DAYS)}),
        pa.table({"x": [1, 2, 4], "when": [[1, 2]] * 3}),
        [[1.0, day] for day in DAYS.to_numpy()],
    ],
)
def test_dates_and_lists_are_refused_outside_pandas(data):
    with pytest.raises(ValueError, match="must hold numbers"):
        ShiftedCholeskyQR().fit(data)


@pytest.mark.parametrize("values", [[1, None, 2], [True, None, False], [0.5, None, 2.0]])
@pytest.mark.parametrize("name", [n for n in FRAMES if "sparse" not in n])
def test_missing_values_are_refused(name, values):
    with pytest.raises(ValueError, match="NaN"):
        ShiftedCholeskyQR().fit(FRAMES[name]({"x": values}))


def test_a_fill_of_nan_is_named():
    with pytest.raises(ValueError, match=r"column 0 contains NaN.*fillna\(0\)"):
        check_matrix(table := pd.DataFrame(X).replace(0, np.nan).astype(pd.SparseDtype(float)))
    assert np.array_equal(check_matrix(table.fillna(0)).toarray(), X)


@pytest.mark.parametrize("name", ["pandas", "pandas Arrow", "polars", "Arrow table"])
def test_decimals(name):
    data = FRAMES[name]({"x": [decimal.Decimal("0.5"), decimal.Decimal("-2.25")]})
    assert check_matrix(data).tolist() == [[0.5], [-2.25]]


def chunked(array, columns=-1):
    return da.from_array(array, (7, columns)[: array.ndim], asarray=False)


PYDATA = {
    "coo": pydata.COO.from_numpy,
    "by rows": lambda A: pydata.GCXS.from_numpy(A, compressed_axes=[0]),
    "by columns": lambda A: pydata.GCXS.from_numpy(A, compressed_axes=[1]),
    "dok": pydata.DOK.from_numpy,
}


@pytest.mark.parametrize("form", PYDATA)
def test_pydata_sparse_stays_sparse(form):
    assert np.array_equal(check_matrix(PYDATA[form](X)).toarray(), X)
    assert np.array_equal(linalg.qr(PYDATA[form](X))[1], linalg.qr(sparse.csr_array(X))[1])


def test_pydata_sparse_of_other_kinds():
    assert np.array_equal(check_matrix(pydata.COO.from_numpy(X, fill_value=1.0)), X)
    with pytest.raises(ValueError, match="2D"):
        check_matrix(pydata.COO.from_numpy(Y))
    for columns in (-1, 4):
        lazy = chunked(X, columns).map_blocks(pydata.COO.from_numpy)
        Q = ShiftedCholeskyQR().fit_transform(lazy).compute()
        assert relative_error(Q, ShiftedCholeskyQR().fit_transform(X)) < 1e-15


VECTORS = {
    "csr": lambda v: sparse.csr_array(v),
    "dok": lambda v: sparse.dok_array(v),
    "coo": lambda v: sparse.coo_array(v),
    "pydata": pydata.COO.from_numpy,
    "pandas sparse": lambda v: pd.Series(v).astype(pd.SparseDtype(float, 0)),
    "pandas index": pd.Index,
    "polars": pl.Series,
    "Arrow": lambda v: pa.chunked_array([v[:5], v[5:]]),
    "unmasked": np.ma.array,
    "dask": chunked,
}


@pytest.mark.parametrize("holder", [np.asarray, chunked])
@pytest.mark.parametrize("form", VECTORS)
def test_targets_and_weights_in_every_form(form, holder):
    y, w = Y.clip(0), X[:, 0] + X[:, 1]
    model = QRLeastSquares().fit(holder(X), VECTORS[form](y), VECTORS[form](w))
    assert relative_error(model.coef_, QRLeastSquares().fit(X, y, w).coef_) < 1e-14
    assert model.coef_.shape == (6,)


@pytest.mark.parametrize("holder", [np.asarray, chunked])
@pytest.mark.parametrize("convert", [np.ma.array, chunked, list])
def test_a_mask_is_never_lost(holder, convert):
    masked = np.ma.masked_equal(X + 1, 2)
    with pytest.raises(ValueError, match="sample_weight has masked"):
        ShiftedCholeskyQR().fit(holder(X), sample_weight=convert(masked[:, 0]))
    with pytest.raises(ValueError, match="y has masked"):
        QRLeastSquares().fit(holder(X), convert(masked))
    with pytest.raises(ValueError, match="X has masked"):
        ShiftedCholeskyQR().fit(convert(masked))


def test_a_mask_survives_joining_chunks_of_unknown_size():
    keep = chunked(Y) > -1
    with pytest.raises(ValueError, match="y has masked"):
        QRLeastSquares().fit(chunked(X)[keep], chunked(np.ma.masked_equal(X, 1), 2)[keep])


def test_a_linear_operator_is_told_why():
    for function in (ShiftedCholeskyQR().fit, lambda A: QRLeastSquares().fit(A, Y), linalg.qr):
        with pytest.raises(ValueError, match=r"LinearOperator.*needs its entries.*lsmr"):
            function(aslinearoperator(X))


@frames
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinity.*")])
def test_the_error_for_a_bad_entry_names_its_column(frame, value, cause):
    good = {"age": np.array([1.0, 2, 3, 5]), "wage": np.array([1.0, 0, 4, 2])}
    bad, y = frame(good | {"wage": np.array([1.0, 0, value, 2])}), np.arange(4)
    model = QRLeastSquares().fit(frame(good), y)
    calls = [
        lambda: QRLeastSquares().fit(bad, y),
        lambda: QRLeastSquares().fit(frame(good), bad),
        lambda: ShiftedCholeskyQR().fit(bad),
        lambda: model.predict(bad),
        lambda: linalg.lstsq(bad, y),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"contains {cause} in column 'wage'"):
            call()


def test_the_error_for_a_bad_entry_of_an_array_gives_its_columns_position(layout):
    with pytest.raises(ValueError, match=r"contains NaN in column 2\."):
        QRLeastSquares().fit(layout(np.array([[1, 0, 0], [0, 2, np.nan]])), [1, 2])


def test_a_frames_names_are_forgotten_with_its_matrix():
    matrix = check_matrix(pd.DataFrame({"age": [1.0, 2.0]}))
    key = id(matrix)
    assert key in finite._names_by_id
    del matrix
    assert key not in finite._names_by_id


@pytest.mark.parametrize("convert", ["array", "Dask", "pandas", "polars", "Arrow table"])
def test_float16_is_dependent_up_to_its_own_rounding(rng, convert):
    a, b, y = rng.standard_normal((3, 500)).astype(np.float16)
    columns = {"a": a, "b": b, "sum": a + b}
    half = np.column_stack([*columns.values()])
    data = {"array": half, "Dask": da.from_array(half, (200, 3))}.get(convert)
    data = FRAMES[convert](columns) if data is None else data
    assert ShiftedCholeskyQR().fit(data).support_.tolist() == [True, True, False]
    assert QRLeastSquares().fit(data, y).rank_ == linalg.lstsq(data, y).rank == 2
    assert QRLeastSquares(tol=1e-14).fit(data, y).rank_ == 3
    stream = pickle.loads(pickle.dumps(QRLeastSquares().partial_fit(half[:400], y[:400])))
    assert stream.partial_fit(np.float64(half[400:]), y[400:]).rank_ == 2


def test_whole_numbers_in_float16_are_exact():
    years = np.float16([[2019], [2020], [2021]])
    assert QRLeastSquares().fit(years, [1, 3, 5]).coef_ == pytest.approx([2], rel=1e-15)
