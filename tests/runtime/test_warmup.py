"""Compiling ahead of time: by `python -m sksqr.warmup`, and beside a first sparse fit."""

import ast
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event
from threadpoolctl import threadpool_limits

import sksqr
from sksqr import warmup
from sksqr._runtime import ahead, jit

SMALL = "sksqr._inference.groups._add_rows"


@pytest.fixture
def small(tmp_path, monkeypatch):
    """A small kernel as a new process with an empty cache would have it."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(jit.KERNELS, SMALL, jit.LazyKernel(jit.KERNELS[SMALL].function))
    return jit.KERNELS[SMALL]


def test_the_warm_up_finds_every_kernel_in_the_source():
    root, declared = Path(sksqr.__file__).parent, set()
    for path in root.rglob("*.py"):
        module = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if "kernel" in map(ast.unparse, getattr(node, "decorator_list", [])):
                declared.add(f"{module}.{node.name}")
    assert set(warmup._all_kernels()) == declared
    assert declared >= {SMALL, *ahead.LATER_KERNELS}


def test_after_the_warm_up_a_kernel_compiles_nothing(small, capsys):
    sums = np.zeros((1, 1))
    with event.install_recorder("numba:compile") as compiled:
        warmup._warm_up({SMALL: small})
        small.load()(np.zeros(2, np.int64), np.ones((2, 1)), sums)
        with pytest.raises(TypeError):  # Not even for other types.
            small.load()(np.zeros(2, np.int32), np.ones((2, 1)), sums)
    assert sums == 2
    assert not compiled.buffer
    assert f"1/1 {SMALL}" in capsys.readouterr().out
    warmup._warm_up({SMALL: small})
    printed = capsys.readouterr().out
    assert "compiling" not in printed
    assert str(Path(sksqr.__file__).parent) in printed


def test_the_warm_up_fails_if_it_can_store_nothing(small, monkeypatch):
    monkeypatch.setattr(small, "cache_folder", lambda: None)
    with pytest.raises(SystemExit, match="Set NUMBA_CACHE_DIR"):
        warmup._warm_up({SMALL: small})


def test_a_second_process_compiles_what_is_missing_if_it_may_have_a_core(small, monkeypatch):
    started, start_compiling = [], ahead.start_compiling.__wrapped__
    monkeypatch.setattr(ahead, "LATER_KERNELS", (SMALL,))
    monkeypatch.setattr(ahead.atexit, "register", lambda _, process, *__: started.append(process))
    with threadpool_limits(1):
        start_compiling()
    assert not started
    monkeypatch.setattr(ahead.threads, "thread_count", lambda work: 2)
    start_compiling()
    assert started.pop().wait() == 0
    start_compiling()
    assert not started
    assert small.load().stats.cache_hits
