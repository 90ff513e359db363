"""Dask arrays give what arrays in memory give, in one pass."""

import dask
import dask.array as da
import numpy as np
import pytest
import sparse as pydata
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_allclose
from scipy import sparse

from sksqr import QRLeastSquares
from sksqr.inference import covariance, leverage, summary

from .conftest import fitter
from .designs import KINDS, assert_same_covariance, hat, options, panel

P = panel()
CHUNKS = (50, 0, 1, 89, 100)
ORDER = np.argsort(P.unit // 2, kind="stable")  # Some clusters span chunks, and some lie in one.
X, Y, WEIGHTS = P.X[ORDER], P.y[ORDER], P.weights[ORDER] * (np.arange(240) != 50)
GROUPS = np.column_stack([P.unit, P.groups[:, 0]])[ORDER]


def lazy(array, convert=np.asarray):
    chunks = da.from_array(array, (CHUNKS, *array.shape[1:]))
    return chunks.map_blocks(convert, meta=np.empty((0,) * array.ndim, array.dtype))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array, pydata.COO.from_numpy])
def test_one_pass_gives_the_errors_of_arrays_in_memory(kind, convert):
    model, reads = QRLeastSquares().fit(X, Y, WEIGHTS), []
    given = {"columns": [0, 1, 2], "sample_weight": WEIGHTS}
    right = covariance(model, X, Y, **given, **options(kind, GROUPS))
    counted = lazy(X, lambda chunk: reads.append(1) or convert(chunk))
    labels = da.from_array(np.char.add("no. ", GROUPS.astype(str)), (70, 1))
    found = covariance(model, counted, da.from_array(Y, 33), **given, **options(kind, labels))
    assert_same_covariance(found, right, 1e-13)
    assert len(reads) == len(CHUNKS)


def test_unknown_sizes_and_labels_in_memory():
    is_used = lazy(Y) > -1
    rows, y, groups = (lazy(array)[is_used] for array in (X, Y, GROUPS))
    model, given = QRLeastSquares().fit(rows, y), {"cov_type": "cluster", "columns": [0, 1, 2]}
    right = summary(model, X[Y > -1], Y[Y > -1], groups=GROUPS[Y > -1], **given)
    for data, labels in ((rows, groups), (rows, GROUPS[Y > -1]), (X[Y > -1], groups)):
        assert str(summary(model, data, y, groups=labels, **given)) == str(right)
    assert_allclose(leverage(model, rows).compute(), hat(P.independent[ORDER][Y > -1]), rtol=1e-12)
    with pytest.raises(ValueError, match="groups has 240"):
        summary(model, rows, y, groups=GROUPS, **given)
    with pytest.raises(ValueError, match="not the training data"):
        summary(model, rows, -y, groups=groups, **given)
    with pytest.raises(ValueError, match="missing labels"):
        summary(model, rows, y, groups=da.where(groups > 0, groups, np.nan), **given)


@pytest.mark.parametrize("route", ["dense", "long rows"])
def test_on_a_cluster_with_a_flaky_read(route, force):
    model = fitter(route, force)(X, Y, WEIGHTS)

    def flaky(chunk):
        if len(chunk) == 89 and not hasattr(get_worker(), "has_failed"):
            get_worker().has_failed = True
            raise OSError("The read failed.")
        return chunk

    with dask.annotate(retries=2):
        rows = lazy(X, flaky)
    given = {"columns": [0, 1, 2], "cov_type": "HC3"}
    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, processes=False, **here) as cluster, Client(cluster):
        found = covariance(model, rows, lazy(Y), sample_weight=lazy(WEIGHTS), **given)
        assert cluster.workers[0].has_failed
        h = leverage(model, lazy(X), lazy(WEIGHTS)).compute()
    assert_same_covariance(found, covariance(model, X, Y, sample_weight=WEIGHTS, **given), 1e-13)
    assert_allclose(h, hat(P.independent[ORDER], WEIGHTS), rtol=1e-12, atol=1e-25)
