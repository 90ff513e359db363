"""The dense core: the paper's method on the few columns that a factor has left undecided.

The other columns are projected out of them. The Gram matrix of what remains is their Schur
complement, which is small and dense, however ill-conditioned.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from .._cholesky_qr.dense import DenseTriangles
from .._cholesky_qr.driver import shifted_cholesky_qr
from .._cholesky_qr.lanczos import largest_eigenvalue
from .._cholesky_qr.rank import independent_columns
from .._cholesky_qr.shift import Sizes
from .._kernels.csr import SparseDD
from .._kernels.dd import DD
from .._kernels.powers import powers_of_two
from .._rows.gram import Gram
from .._rows.moments import exponents_of
from .._runtime import memory
from .._runtime.jit import Floats, Integers
from .._solve import null_vectors
from .._solve.columns import NO_COLUMNS, unit_vectors
from .._solve.factor import Factor
from .._solve.null_space import NullSpace
from .._solve.options import Options
from .._solve.problem import Problem
from .._solve.refinement import Refined

AnyFactor = TypeVar("AnyFactor", bound=Factor)

_ARRAYS_AT_PEAK = 10  # Each has a double-double for every column of A and every one of the core.


def projected(factor: Factor, problem: Problem, columns: Integers, options: Options) -> Refined:
    """Take a factor's columns out of some that it has left out."""
    memory.require(
        16.0 * _ARRAYS_AT_PEAK * problem.gram.width * len(columns),
        f"{len(columns):,} of X's columns are nearly dependent on the others, and a dense core for "
        "them",
        "Raise tol or alpha, or subtract large offsets from the columns.",
    )
    options.log.say(f"passing {len(columns)} columns to the dense core")
    return factor.project_out(problem, unit_vectors(problem.gram.width, columns))


def with_core(
    factor: AnyFactor, problem: Problem, columns: Integers, V: DD, options: Options
) -> AnyFactor:
    """Add some columns, of which V is `projected`, to a factor: each to T, or to the null space.

    T combines all of the columns, so it need not be zero in those that end up free.
    """
    gram, count = problem.gram, len(columns)
    V = _orthonormalised(V, gram.norms)
    S = DD(np.ascontiguousarray((V.T @ problem.gradient(V)).parts))  # The Gram matrix of A·V.
    schur, whole = Gram.of_matrix(S, np.ones(count), gram.n_rows, gram.tol), problem.times_by_rows
    by_rows = None if whole is None else lambda W: V.T @ whole(V @ W)

    def sketcher() -> DD | None:
        return None if (sketch := problem.sketch) is None else V.T @ sketch

    if len(inner := independent_columns(schur, sketcher, NO_COLUMNS)):
        T, shift, n_passes = shifted_cholesky_qr(
            DenseTriangles(schur, inner), by_rows, options.shift, _sizes(schur), options.log
        )
        T, kept = V[:, inner] @ T, factor.kept.copy()
        kept[columns[inner]] = True
        factor = replace(factor.with_T(problem, T), kept=kept, shift=shift, n_passes=n_passes)

    if len(inner) == count:
        return factor
    left = factor.project_out(problem, DD(np.delete(V.parts, inner, axis=2)), precise=False)
    N = factor.null.cleared(left.Z)
    null, kept = NullSpace.spanned_by(SparseDD.of(N.T), columns, gram), factor.kept.copy()
    kept[columns], kept[null.free] = True, False
    null = null_vectors.cleaned(null, factor, problem)
    setup = factor.setup.then(left.status)
    return replace(factor, kept=kept, null=factor.null.joined(null), setup=setup)


def _orthonormalised(V: DD, norms: Floats) -> DD:
    """Recombine V's columns until D·V is orthonormal. The rank test's ‖D·V·w‖ is then ‖w‖."""
    count = V.shape[1]
    V = V.scaled(powers_of_two(-exponents_of(np.abs(V.hi).max(axis=0))))
    R = np.triu(lapack.dgeqrf(norms[:, None] * V.hi)[0][:count])
    inverse, is_singular = lapack.dtrtri(R)  # `solve_triangular` would wake BLAS's threads.
    assert not is_singular  # Each column of D·V has a non-zero in a row of its own.
    return V @ DD.of(inverse)


def _sizes(schur: Gram[DD]) -> Sizes:
    """Take the core's columns to be full. No entry exceeds its column's norm."""
    S, m, n = schur.G.hi, schur.n_rows, schur.width
    squares = np.abs(S.diagonal())
    largest = squares.max() ** 0.5
    return Sizes(m, m * n, largest, squares, lambda: largest_eigenvalue(S.dot, np.ones(n)))
