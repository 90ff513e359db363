"""The size of a sparse Cholesky factor, found without computing it."""

import numpy as np

from .._runtime.jit import InIndex, OutIndex, kernel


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


@kernel
def place_subtrees(parent: InIndex, room: OutIndex, places: OutIndex) -> None:
    """Number a forest in postorder. Parents follow their children, and a root is its own."""
    for j in range(len(parent)):
        room[j] = 1
    for j in range(len(parent)):
        if parent[j] != j:
            room[parent[j]] += room[j]
    # From the top down, each subtree takes the last places that are free under its parent.
    free = len(parent)
    for j in range(len(parent) - 1, -1, -1):
        if parent[j] == j:
            places[j] = free - 1
            free -= room[j]
        else:
            places[j] = room[parent[j]] - 1
            room[parent[j]] -= room[j]
        room[j] = places[j]
