"""The benchmark matrices, each drawn from a fixed seed."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import lsqr
from sklearn.feature_extraction.text import TfidfTransformer

from sksqr.datasets import make_dense_svd


def scattered(m, n, per_row, seed=0):
    """Return CSR with `per_row` normal entries a row at random columns; repeats add up."""
    rng = np.random.default_rng(seed)
    columns = rng.integers(n, size=m * per_row, dtype=np.int32)
    starts = np.arange(0, m * per_row + 1, per_row, dtype=np.int32)
    X = sparse.csr_array((rng.standard_normal(m * per_row), columns, starts), shape=(m, n))
    X.sum_duplicates()
    return X


def indicators(codes, levels):
    """Return the one-hot matrix of features given as arrays of level numbers."""
    columns = (np.column_stack(codes) + np.cumsum([0, *levels[:-1]])).astype(np.int32)
    starts = np.arange(0, columns.size + 1, len(levels), dtype=np.int32)
    return sparse.csr_array(
        (np.ones(columns.size), columns.ravel(), starts), shape=(len(columns), sum(levels))
    )


def tall():
    return scattered(1_000_000, 200, 8)


def one_hot(m=200_000, levels=(4, 12, 30, 50, 100, 300)):
    """Return one-hot features in which level i has odds of 1/i."""
    rng = np.random.default_rng(0)
    odds = [1 / np.arange(1, count + 1) for count in levels]
    return indicators([rng.choice(len(p), m, p=p / p.sum()) for p in odds], levels)


def shop():
    return one_hot(1_000_000, (100_000, 12, 7, 5))


def ill():
    mix = sparse.eye_array(200, format="lil")
    for j in range(10):
        mix[j, 199 - j], mix[199 - j, 199 - j] = 1.0, 1e-12
    return (scattered(200_000, 200, 8) @ mix.tocsr()).sorted_indices()


def broad():
    return scattered(100_000, 1000, 10)


def small():
    return scattered(2000, 50, 3)


def dense():
    return np.random.default_rng(0).standard_normal((400_000, 100))


def dense_ill():
    return make_dense_svd(1e-12, n_samples=400_000, n_features=100, random_state=0)


def panel():
    rng = np.random.default_rng(0)
    levels = [50_000, 500]
    return indicators([rng.integers(count, size=1_000_000) for count in levels], levels)


def grid(side=400):
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    same = sparse.eye_array(side)
    return sparse.csr_array(sparse.vstack([sparse.kron(same, step), sparse.kron(step, same)]))


def word_counts(m=1000, n=20_000, words=60):
    """Return counts of words that follow Zipf's law."""
    odds = 1 / np.arange(1, n + 1)
    columns = np.random.default_rng(0).choice(n, m * words, p=odds / odds.sum()).astype(np.int32)
    rows = np.repeat(np.arange(m, dtype=np.int32), words)
    return sparse.csr_array((np.ones(m * words), (rows, columns)), shape=(m, n))


def text(m=20_000, n=100_000, words=100):
    """Return word counts, each row scaled to unit length."""
    counts = word_counts(m, n, words)
    lengths = np.sqrt(counts.multiply(counts).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / lengths) @ counts).sorted_indices()


def tf_idf(m=20_000, n=50_000):
    """Return TF-IDF of documents of skewed length, 3% of which repeat others."""
    rng, odds = np.random.default_rng(0), 1 / np.arange(1, n + 1) ** 1.05
    lengths = np.clip(rng.lognormal(4.1, 1, m), 2, 3000).astype(int)
    words = rng.choice(n, lengths.sum(), p=odds / odds.sum()).astype(np.int32)
    places = np.arange(m, dtype=np.int32).repeat(lengths), words
    documents = np.where(rng.random(m) < 0.03, rng.integers(m, size=m), np.arange(m))
    counts = sparse.csr_array((np.ones(len(words)), places), shape=(m, n))[documents]
    return sparse.csr_array(TfidfTransformer().fit_transform(counts))


def short_texts():
    return sparse.csr_array(TfidfTransformer().fit_transform(word_counts(20_000, 8000, 20)))


def thin_levels(m=33_000, levels=(27_000, 4800, 4200, 100)):
    """Return one-hot features with barely more rows than levels, so that hundreds are dependent."""
    rng, odds = np.random.default_rng(0), [1 / np.arange(1, count + 1) ** 0.65 for count in levels]
    codes = [np.unique(rng.choice(len(p), m, p=p / p.sum()), return_inverse=True)[1] for p in odds]
    return indicators(codes, [code.max() + 1 for code in codes])


def crossed(decimals=None, m=100_000):
    """Return three effects that meet at random, and four shares that add up to 1."""
    rng = np.random.default_rng(0)
    effects = indicators(list(rng.integers(5000, size=(3, m))), [5000] * 3)
    parts = rng.uniform(0.1, 1, (m, 4))
    shares = parts / parts.sum(axis=1, keepdims=True)
    return sparse.hstack([effects, shares.round(decimals) if decimals else shares], format="csr")


def tiny():
    return np.random.default_rng(0).standard_normal((100, 5))


def square():
    return np.random.default_rng(0).standard_normal((1000, 1000))


def banded(m=20_000, n=1500):
    """Return three neighbouring entries a row, like a spline basis. Its R is banded too."""
    columns = (np.arange(m)[:, None] * (n - 2) // m + np.arange(3)).ravel()
    values = np.random.default_rng(0).standard_normal(3 * m)
    return sparse.csr_array((values, columns, np.arange(0, 3 * m + 1, 3)), shape=(m, n))


def _cubic_splines(points, n):
    knots = np.r_[0, 0, 0, np.linspace(0, 1, n - 2), 1, 1, 1]
    return BSpline.design_matrix(points, knots, 3)


def spline(n=1500):
    return sparse.csr_array(_cubic_splines(np.random.default_rng(0).random(200_000), n))


def wide_spline(m=3312, n=5000):
    """Return more cubic B-splines than evenly spaced points."""
    return sparse.csr_array(_cubic_splines(np.linspace(0, 1, m), n))


def surface(m=200_000, side=100):
    """Return the tensor product of two cubic spline bases, at uniform points."""
    a, b = (_cubic_splines(x, side) for x in np.random.default_rng(0).random((2, m)))
    columns = side * a.indices.reshape(m, 4, 1) + b.indices.reshape(m, 1, 4)
    values = a.data.reshape(m, 4, 1) * b.data.reshape(m, 1, 4)
    starts = np.arange(0, 16 * m + 1, 16, dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(m, side**2))


class Panel(NamedTuple):
    """A fixed-effects regression."""

    codes: np.ndarray  # A column of level numbers for each effect.
    covariates: np.ndarray
    y: np.ndarray

    @property
    def X(self):
        """Full sets of dummies, then the covariates."""
        dummies = indicators(list(self.codes.T), list(self.codes.max(axis=0) + 1))
        return sparse.hstack([dummies, sparse.csr_array(self.covariates)], format="csr")


def movers(workers=100_000, firms=10_000, years=10, share=0.05, step=0.002):
    """Return workers on a ring, whose arcs are firms of skewed size. Slopes are 1 and -2.

    Each year a `share` of them take a normal `step`, or go anywhere if that is None.
    """
    rng = np.random.default_rng(0)
    arcs = np.cumsum(np.minimum(1 + rng.pareto(1.1, firms), 2000))
    places = np.empty((workers, years))
    places[:, 0] = rng.random(workers)
    for year in range(1, years):
        jumps = rng.random(workers) if step is None else step * rng.standard_normal(workers)
        places[:, year] = (places[:, year - 1] + jumps * (rng.random(workers) < share)) % 1
    firm = np.unique(np.searchsorted(arcs / arcs[-1], places.ravel()), return_inverse=True)[1]
    worker, year = np.divmod(np.arange(workers * years), years)
    covariates = rng.standard_normal((len(firm), 2))
    y = covariates @ [1, -2] + np.sin(worker) + np.cos(firm) + rng.standard_normal(len(firm))
    return Panel(np.column_stack([worker, firm, year]), covariates, y)


def local_movers():
    return movers()


def random_movers():
    return movers(step=None)


def many_movers():
    return movers(500_000, 50_000, 6, 0.2, None)


def projections(side=72, count=12):
    """Return parallel-beam tomography: each pixel is shared linearly between two bins."""
    x, y = (np.indices((side, side)) - (side - 1) / 2).reshape(2, -1)
    bins, blocks = int(side * 2**0.5) + 3, []
    for angle in np.arange(count) * np.pi / count:
        below, share = np.divmod(x * np.cos(angle) + y * np.sin(angle) + bins / 2 - 0.75, 1)
        places = np.r_[below, below + 1].astype(int), np.tile(np.arange(side**2), 2)
        blocks.append(sparse.csr_array((np.r_[1 - share, share], places), (bins, side**2)))
    return sparse.vstack(blocks, format="csr")


def planted(X, noise):
    """Return y, and its minimum-norm coefficients with an intercept, known by construction.

    The coefficients lie in the row space of the centred X, and SciPy's LSQR makes the noise
    orthogonal to X and to the ones.
    """
    rng = np.random.default_rng(1)
    combination = rng.standard_normal(X.shape[0])
    coef = X.T @ (combination - combination.mean())
    coef /= coef.std()
    r = noise * rng.standard_normal(X.shape[0])
    if noise:
        A = sparse.csr_array(sparse.hstack([np.ones((len(r), 1)), sparse.csr_array(X)]))
        A = A @ sparse.diags_array(1 / np.sqrt((A**2).sum(axis=0)))
        for _ in range(2):
            r -= A @ lsqr(A, r, atol=1e-15, btol=0, conlim=0)[0]
    return X @ coef + r, coef
