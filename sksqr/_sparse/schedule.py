"""Share the supernodes of an elimination among threads, in pieces short enough for Ctrl-C.

Small subtrees are independent, and go first. The supernodes above them form a pipeline: while one
thread finishes a piece, the others give the next pieces all the updates that do not depend on it.
"""

import threading
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._runtime import threads
from .._runtime.jit import Floats, Integers
from .._runtime.log import Log
from .structure import LOWEST, Structure

# Gives some supernodes the updates from those whose stage is in a range, and perhaps finishes them.
Step: TypeAlias = Callable[[Integers, Integers, int, int, bool], None]

_LONGEST_PIECE = 2e8  # Multiply-adds; a twentieth of a second.
_SHORTEST_PIECE = 1.5e6  # Less is not worth handing from thread to thread.
# The pipeline's threads wait for each other, so they need this much more work to be worth waking.
_TERMS_PER_WORK = 8
_SUBTREES_PER_THREAD = 12
_SECONDS_BETWEEN_CHECKS = 0.1


def run(step: Step, structure: Structure, log: Log) -> None:
    work, size = structure.work, len(structure.work)
    stages, total = np.zeros(size, np.int64), float(work.sum())
    count = threads.thread_count(total / _TERMS_PER_WORK)
    if count == 1 and total <= _LONGEST_PIECE:
        step(np.arange(size), stages, 0, 1, True)
        return
    share = min(total / (_SUBTREES_PER_THREAD * count), _LONGEST_PIECE)
    subtrees, high = split_tree(structure, work, share)
    pipeline = pieces_of(high, work, _SHORTEST_PIECE, np.arange(len(high)))
    for stage, piece in enumerate(pipeline, 1):
        stages[piece] = stage
    finished, done = [threading.Event() for _ in range(len(pipeline) + 1)], [0.0]
    finished[0].set()

    def finish(piece: Integers, first: int) -> None:
        step(piece, stages, first, len(finished), True)
        done.append(float(work[piece].sum()))
        log.progress(f"did {sum(done) / total:.0%} of the elimination" if log.verbose else "")

    def advance(stage: int) -> None:
        # At most `count` pieces are under way, and they finish in order.
        piece, ready = pipeline[stage - 1], max(stage + 1 - count, 1) * (count > 1)
        if ready:
            step(piece, stages, 0, ready, False)
        while not finished[stage - 1].wait(_SECONDS_BETWEEN_CHECKS):
            threads.checkpoint()
        finish(piece, ready)
        finished[stage].set()

    threads.run(lambda piece: finish(piece, 0), subtrees, count)
    threads.run(advance, range(1, len(finished)), count)


def split_tree(structure: Structure, work: Floats, share: float) -> tuple[list[Integers], Integers]:
    """Return groups of whole subtrees, each with about this share of work, and what lies above."""
    before, lowest = np.concatenate([[0], work.cumsum()]), structure.supernodes[:-1, LOWEST]
    is_low = before[1:] - before[lowest] <= share
    low = np.flatnonzero(is_low)
    may_start = np.minimum.accumulate(lowest[low][::-1])[::-1] == low
    return pieces_of(low, work, share, np.flatnonzero(may_start)), np.flatnonzero(~is_low)


def pieces_of(supernodes: Integers, work: Floats, size: float, starts: Integers) -> list[Integers]:
    """Cut a run of supernodes, at some of `starts`, into pieces of about the size given."""
    if not len(supernodes):
        return []
    level = (work[supernodes].cumsum() - work[supernodes])[starts] // size
    return np.split(supernodes, starts[1:][level[1:] > level[:-1]])
