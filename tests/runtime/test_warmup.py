"""Compiling: ahead of time by `python -m sksqr.warmup`, and with a notice in a first fit."""

import ast
import os
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

import sksqr
from sksqr import warmup
from sksqr._runtime import jit, log, threads

from ..helpers import run_python

SMALL, OTHER = "sksqr._kernels.gustavson.row_sums", "sksqr._sparse.structure._postorder"


def unloaded(name):
    return jit.LazyKernel(jit.KERNELS[name].function)


@pytest.fixture
def small(tmp_path, monkeypatch):
    """Two small kernels as a new process with an empty cache would have them."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(log, "_has_announced", False)
    for name in SMALL, OTHER:
        monkeypatch.setitem(jit.KERNELS, name, unloaded(name))
    return {name: jit.KERNELS[name] for name in (SMALL, OTHER)}


def test_the_warm_up_finds_every_kernel_in_the_source():
    root, declared = Path(sksqr.__file__).parent, set()
    for path in root.rglob("*.py"):
        module = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if "kernel" in map(ast.unparse, getattr(node, "decorator_list", [])):
                declared.add(f"{module}.{node.name}")
    assert set(warmup._all_kernels()) == declared
    assert declared >= {SMALL, OTHER}


@pytest.mark.parametrize("cores", [1, 2])
def test_after_the_warm_up_a_kernel_compiles_nothing(small, capsys, monkeypatch, cores):
    monkeypatch.setattr(threads, "thread_count", lambda work: cores)
    warmup._warm_up(small)
    printed = capsys.readouterr().out
    assert f"2 kernels in {cores} process" in printed
    assert f"1/2 {SMALL}" in printed
    sums = np.zeros(1)
    with event.install_recorder("numba:compile") as compiled:
        row_sums = unloaded(SMALL).load()
        row_sums(np.array([0, 2], np.uint32), np.ones(2), sums)
        with pytest.raises(TypeError):  # Not even for other types.
            row_sums(np.array([0, 2], np.int64), np.ones(2), sums)
    assert sums == 2
    assert not compiled.buffer
    warmup._warm_up(small)
    printed = capsys.readouterr().out
    assert "compiling" not in printed
    assert str(Path(sksqr.__file__).parent) in printed


def test_the_warm_up_needs_no_semaphores(tmp_path):
    code = f"""
        import _multiprocessing
        def refuse(*_, **__):
            raise OSError(38, "Function not implemented")
        refuse.SEM_VALUE_MAX = 1
        _multiprocessing.SemLock = refuse
        from sksqr import warmup
        warmup._warm_up({{name: warmup.jit.KERNELS[name] for name in {SMALL, OTHER}}})
    """
    printed = run_python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert "all 2 kernels" in printed


def test_the_warm_up_fails_if_it_can_store_nothing(small, monkeypatch):
    monkeypatch.setattr(small[SMALL], "cache_folder", lambda: None)
    with pytest.raises(SystemExit, match="Set NUMBA_CACHE_DIR"):
        warmup._warm_up(small)


@pytest.mark.parametrize("verbose", [0, 1])
@pytest.mark.parametrize("is_terminal", [False, True])
def test_compiling_is_announced_once_to_whoever_watches(
    small, capsys, monkeypatch, verbose, is_terminal
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with log.Log(verbose).as_current():
        threads.run(jit.LazyKernel.load_aloud, list(small.values()), 2)
        out, err = capsys.readouterr()
        assert out.count("compiling") == verbose
        assert err.count("compiling") == (is_terminal and not verbose)
        monkeypatch.setattr(log, "_has_announced", False)
        unloaded(SMALL).load_aloud()  # This comes from the cache.
    assert capsys.readouterr() == ("", "")


def test_a_kernel_compiles_without_a_standard_error(small, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    small[SMALL].load_aloud()
    assert small[SMALL].is_cached()
