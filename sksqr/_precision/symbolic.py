"""The size of a sparse Cholesky factor, found without computing it."""

import numpy as np

from .jit import InIndex, OutIndex, kernel


@kernel
def count_columns(
    indptr: InIndex,
    indices: InIndex,
    limit: int,
    parent: OutIndex,
    visitor: OutIndex,
    counts: OutIndex,
) -> bool:
    """Add the entries below the diagonal in each column of L to `counts`; False if over `limit`.

    Row i of L is the union of the elimination tree's paths from row i's entries up to i (Liu).
    """
    total = 0
    for i in range(len(counts)):
        parent[i] = visitor[i] = i
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = indices[p]
            while j < i and visitor[j] != i:
                visitor[j] = i
                counts[j] += 1
                total += 1
                if parent[j] == j:
                    parent[j] = i
                j = parent[j]
        if total > limit:
            return False
    return True
