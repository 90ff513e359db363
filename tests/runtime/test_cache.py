"""The compile cache, on a small package whose kernels inline from other files."""

import importlib
import inspect
import os
import sys
from pathlib import Path
from types import CodeType

import numba
import numpy as np
import pytest

from sksqr import warmup
from sksqr._runtime import cache, jit

from ..helpers import run_python

SOURCES = {
    "__init__": "",
    "units": "NONE, UNIT = 0, 1.0",
    "constants": "from . import units\nOFFSET: float = 1.0 * units.UNIT",
    "inner": "@helper\ndef scale(x): return 2.0 * x",
    "outer": "from . import inner\n@helper\ndef twice(x): return inner.scale(inner.scale(x))",
    "main": "from .constants import OFFSET\nfrom .outer import twice\n"
    "@kernel\ndef entry(x: In1, i: int) -> float: return twice(x[i]) + OFFSET",
    "unrelated": "OTHER = 1.0",
}


class Toy:
    def __init__(self, root):
        self.folder = root / "toy"
        self.folder.mkdir()
        for name, source in SOURCES.items():
            self.write(name, source)

    def write(self, name, source):
        (self.folder / f"{name}.py").write_text(
            f"from sksqr._runtime.jit import In1, helper, kernel\n{source}\n"
        )

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def load(self):
        self.forget()
        cache._SOURCES = cache._read_sources(self.folder)
        return importlib.import_module("toy.main").entry.__wrapped__

    def run(self):
        """Return the result as a new process would get it, and whether the cache gave it."""
        compiled = jit.compile_kernel(self.load())
        return compiled(np.ones(1), 0), bool(compiled.stats.cache_hits)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(cache, "_SOURCES", {})
    monkeypatch.setattr(jit, "KERNELS", {})
    yield (package := Toy(tmp_path))
    package.forget()


@pytest.mark.parametrize(
    ("name", "old", "right"),
    [("inner", "2.0", 10), ("constants", "1.0", 7), ("units", "1.0", 7), ("unrelated", "1.0", 5)],
)
def test_an_edit_recompiles_a_kernel_that_inlines_it(toy, name, old, right):
    assert [toy.run(), toy.run()] == [(5, False), (5, True)]
    toy.write(name, SOURCES[name].replace(old, "3.0"))
    assert [toy.run(), toy.run()] == [(right, name == "unrelated"), (right, True)]
    assert len(list(toy.folder.rglob("main.*.nbc"))) == 1


def test_a_kernel_without_its_source_runs_but_is_not_cached(toy):
    entry = toy.load()
    cache._SOURCES = {}
    assert jit.compile_kernel(entry)(np.ones(1), 0) == 5
    assert not list(toy.folder.rglob("*.nbc"))


def test_a_process_that_outlives_an_upgrade_does_not_cache_old_code_as_new(toy):
    old = toy.load()
    toy.write("inner", SOURCES["inner"].replace("2.0", "3.0"))
    assert jit.compile_kernel(old)(np.ones(1), 0) == 5
    assert toy.run() == (10, False)


@pytest.mark.parametrize("suffix", ["nbi", "nbc", "sum"])
@pytest.mark.parametrize("share_kept", [0, 0.2])
def test_a_damaged_file_is_replaced(toy, suffix, share_kept):
    toy.run()
    (path,) = toy.folder.rglob(f"*.{suffix}")
    content = path.read_bytes()
    kept = content[: int(share_kept * len(content))]
    path.write_bytes(kept and kept + bytes(len(kept)) + content[2 * len(kept) :])
    assert [toy.run(), toy.run()] == [(5, False), (5, True)]


def test_bounds_checks_have_their_own_cache(toy, monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 0)
    toy.run()
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    with pytest.raises(IndexError):
        jit.compile_kernel(toy.load())(np.ones(4)[:1], 2)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 0)
    assert toy.run() == (5, True)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (sys.implementation, "cache_tag", "cpython-399"),
        (numba, "__version__", "99.0"),
        (numba.config, "CPU_NAME", "another"),  # LLVM calls any host that it lacks "generic".
        (numba.config, "CPU_FEATURES", "+sse2"),
    ],
)
def test_other_pythons_and_processors_share_a_folder(toy, monkeypatch, owner, name, value):
    toy.run()
    with monkeypatch.context() as other:
        other.setattr(owner, name, value)
        toy.write("inner", SOURCES["inner"].replace("2.0", "3.0"))  # As other bytecode would.
        assert toy.run() == (10, False)
    toy.write("inner", SOURCES["inner"])
    assert toy.run() == (5, True)


@pytest.mark.parametrize("is_writable", [False, True])
def test_a_read_only_package_lends_its_kernels(toy, monkeypatch, tmp_path, is_writable):
    toy.run()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "elsewhere"))
    monkeypatch.setattr(cache.os, "access", lambda path, mode: is_writable)  # Root writes anywhere.
    assert toy.run() == (5, not is_writable)


def names_in(code):
    nested = (names_in(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*nested)


def test_the_digest_finds_all_that_the_real_kernels_inline():
    """It knows compiled code by its decorators, and a constant by its capitals."""
    waiting, seen = [kernel.function for kernel in warmup._all_kernels().values()], set()
    while waiting:
        seen.add(function := waiting.pop())
        assert Path(function.__globals__["__file__"]) in cache._SOURCES
        for name in names_in(function.__code__) & function.__globals__.keys():
            value = function.__globals__[name]
            if isinstance(value, int | float | tuple | np.generic | np.ndarray):
                assert cache._CONSTANT.fullmatch(name.lstrip("_").encode())
            elif inspect.isfunction(inner := inspect.unwrap(value)) and inner not in seen:
                waiting += [inner] * inner.__module__.startswith("sksqr.")
    assert {"product", "arithmetic", "lanes"} <= {f.__module__.split(".")[-1] for f in seen}


def test_python_without_docstrings_shares_the_cache(tmp_path):
    code = """
        from sksqr._runtime import jit
        name = jit.load_kernel("sksqr._kernels.gustavson.row_sums")
        print(len(jit.KERNELS[name].compiled.stats.cache_hits), end="")
    """
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    hits = [run_python(code, env=settings | {"PYTHONOPTIMIZE": level}) for level in "020"]
    assert hits == ["0", "1", "1"]
