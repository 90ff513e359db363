"""The compile cache, on a small package whose kernels inline from other files."""

import importlib
import sys

import numba
import numpy as np
import pytest

from sksqr._kernels import product
from sksqr._runtime import cache, jit

SOURCES = {
    "__init__": "",
    "constants": "OFFSET = 1.0",
    "inner": "@helper\ndef scale(x): return 2.0 * x",
    "outer": "from . import inner\n@helper\ndef twice(x): return inner.scale(inner.scale(x))",
    "main": "from .constants import OFFSET\nfrom .outer import twice\n"
    "def entry(x: In1, i: int) -> float: return twice(x[i]) + OFFSET",
    "unrelated": "def entry(x: In1, i: int) -> float: return x[i]",
}


class Toy:
    def __init__(self, root):
        self.folder = root / "toy"
        self.folder.mkdir()
        for name, source in SOURCES.items():
            self.write(name, source)

    def write(self, name, source):
        (self.folder / f"{name}.py").write_text(
            f"from sksqr._runtime.jit import In1, helper\n{source}\n"
        )

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def load(self, name="main"):
        self.forget()
        return importlib.import_module(f"toy.{name}").entry

    def run(self, name="main"):
        """Return the result as a new process would get it, and whether the cache gave it."""
        compiled = jit.compile_kernel(self.load(name))
        return compiled(np.ones(1), 0), bool(compiled.stats.cache_hits)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield (package := Toy(tmp_path))
    package.forget()


@pytest.mark.parametrize(
    ("name", "old", "new", "right"), [("inner", "2.0", "3.0", 10), ("constants", "1.0", "2.0", 6)]
)
def test_an_edit_recompiles_only_the_kernels_that_inline_it(toy, name, old, new, right):
    assert [toy.run(), toy.run(), toy.run("unrelated")] == [(5, False), (5, True), (1, False)]
    toy.write(name, SOURCES[name].replace(old, new))
    assert [toy.run(), toy.run(), toy.run("unrelated")] == [(right, 0), (right, 1), (1, True)]
    assert len(list(toy.folder.rglob("main.*.nbc"))) == 1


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


def test_the_real_kernels_depend_on_the_arithmetic_and_the_intrinsics(monkeypatch):
    read = set()
    monkeypatch.setattr(cache, "_read", lambda path: read.add(path.name) or b"")
    for value in vars(product).values():
        if getattr(value, "__module__", None) == product.__name__ and hasattr(value, "__wrapped__"):
            cache.renamed(value.__wrapped__, None)
    assert read >= {"product.py", "arithmetic.py", "lanes.py"}
