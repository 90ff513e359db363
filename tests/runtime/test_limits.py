"""Memory limits, forks, threads, Ctrl-C and read-only installations."""

import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController, threadpool_info

import sksqr
from sksqr import QRLeastSquares, ShiftedCholeskyQR
from sksqr._runtime import memory
from sksqr._runtime.threads import thread_count

import workloads
from ..helpers import on_linux, run_python


@on_linux
@pytest.mark.parametrize("model", [ShiftedCholeskyQR(), QRLeastSquares(solver="direct")])
def test_too_many_columns(model):
    X = np.broadcast_to(1.0, (300, 2_000_000))
    way_out = 'solver="iterative"' if hasattr(model, "solver") else "sparse_output=True"
    with pytest.raises(MemoryError, match=f"2,000,000 columns.* 800,000.0 GB .*{way_out}"):
        model.fit(X if hasattr(model, "solver") else sparse.csr_array(X.shape), np.ones(300))


def test_a_factor_that_fills_in_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 100e6)
    X, model = workloads.scattered(40_000, 10_000, 4), QRLeastSquares(solver="direct")
    with pytest.raises(MemoryError, match=r'fills in .* 0.1 GB .*solver="iterative"'):
        model.fit(X, np.ones(40_000))


def test_verbose_says_how_much_work_to_expect(capsys):
    QRLeastSquares(solver="direct", verbose=1).fit(workloads.grid(20), np.ones(760))
    assert re.search(r"has \d.\de\+03 entries, and takes \d.\de\+04", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("parameters", "advice"),
    [
        ({"solver": "direct"}, 'use solver="iterative".'),
        ({"solver": "iterative", "solution": "basic"}, 'use solution="min_norm".'),
        ({"solver": "iterative", "tol": 1e-9}, "use tol=None."),
    ],
)
def test_a_refusal_advises_only_what_has_not_been_done(monkeypatch, parameters, advice):
    monkeypatch.setattr(memory, "available", lambda: 100e6)
    X = workloads.scattered(40_000, 8000, 4)
    with pytest.raises(MemoryError, match="fills in") as refusal:
        QRLeastSquares(**parameters).fit(X, np.ones(40_000))
    assert str(refusal.value).endswith(f"Reduce the columns. To solve without a factor, {advice}")


def test_too_large_an_output_is_refused_before_the_fit_is_kept(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 50e6)
    X, model = workloads.scattered(100_000, 100, 2), ShiftedCholeskyQR()
    with pytest.raises(MemoryError, match=r"100,000×100 .* 80 MB and 50 MB is available.* batches"):
        model.fit_transform(X)
    assert not hasattr(model, "R_")
    assert model.fit(X).transform(X[:50_000]).shape == (50_000, 100)


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/outer/inner", "outer", ("max", "current", "")),
        (
            "4:memory:/outer/inner",
            "memory/outer",
            ("limit_in_bytes", "usage_in_bytes", "total_"),
        ),
    ],
)
def test_container_limits_count(monkeypatch, tmp_path, line, folder, names):
    files = {
        "proc/meminfo": "MemTotal: 9 kB\nMemAvailable:   8000000 kB\n",
        "proc/self/cgroup": f"3:cpu:/\n{line}\n",
        f"{folder}/inner/memory.{names[0]}": "max\n",
        f"{folder}/memory.{names[0]}": "1000\n",
        f"{folder}/memory.{names[1]}": "700\n",
        f"{folder}/memory.stat": f"anon 500\n{names[2]}inactive_file 30\n{names[2]}active_file 170",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available() == 500


@on_linux
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_process_limits_count(limit):
    printed = run_python(f"""
        import resource, sksqr
        from scipy import sparse
        resource.setrlimit(resource.{limit}, (4 * 10**9, 4 * 10**9))
        try:
            sksqr.ShiftedCholeskyQR().fit(sparse.eye(4500))
        except MemoryError as error:
            print(error)
    """)
    assert "4,500 columns" in printed


def test_concurrent_threads_get_the_same_answer():
    X, limits = workloads.scattered(60_000, 100, 8), threadpool_info()
    right = ShiftedCholeskyQR().fit_transform(X)
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda _: ShiftedCholeskyQR().fit_transform(X), range(8))
        assert all(np.array_equal(Q, right) for Q in results)
    assert threadpool_info() == limits


def test_joblib_workers_share_the_cores():
    counts = Parallel(os.cpu_count() + 1)(delayed(thread_count)(1e12) for _ in range(2))
    assert counts == [1, 1]


@on_linux
def test_after_fork():
    printed = run_python("""
        import multiprocessing, threading, numpy as np, sksqr
        X = np.random.default_rng(0).random((20_000, 70))

        def fit(_):
            together = threading.Barrier(2, timeout=60)  # The child needs threads of its own.
            sksqr._runtime.threads.run(lambda _: together.wait(), range(2), 2)
            return sksqr.ShiftedCholeskyQR().fit(X).R_

        right = fit(None)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(all(np.array_equal(R, right) for R in pool.map(fit, range(2))))
    """)
    assert printed == "True\n"


@on_linux
def test_a_fork_during_another_threads_first_fit():
    printed = run_python("""
        import os, signal, threading, time, numpy as np, sksqr
        from numba.core import event

        class Dawdler(event.Listener):
            def on_start(self, _):
                if threading.current_thread() is first and (depth.append(0) or len(depth)) == 2:
                    compiling.set()  # The second request comes with the lock held.
                    time.sleep(0.5)

            def on_end(self, _):
                if threading.current_thread() is first and not compiling.is_set():
                    depth.pop()

        def fit():
            return sksqr.ShiftedCholeskyQR(with_mean=True).fit([[0], [3], [3], [6]]).R_[0, 0]

        compiling, depth, first = threading.Event(), [], threading.Thread(target=fit)
        event.register("numba:compiler_lock", Dawdler())
        first.start()
        assert compiling.wait(100)
        if not (child := os.fork()):
            signal.alarm(100)
            os._exit(round(fit() ** 2))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    """)
    assert printed == "18\n"


def test_fits_while_python_shuts_down():
    printed = run_python("""
        import atexit, threading, numpy as np, sksqr
        from threadpoolctl import threadpool_limits

        def fit(when):
            with threadpool_limits(2):
                X = np.tile(np.eye(70), (400, 1))
                print(when, round(sksqr.ShiftedCholeskyQR().fit(X).R_[0, 0]))

        atexit.register(fit, "at exit")
        threading.Thread(target=lambda: threading.main_thread().join() or fit("late")).start()
    """)
    assert printed == "late 20\nat exit 20\n"


def test_no_fit_sets_a_thread_limit(monkeypatch):
    changes = []
    for pool in ThreadpoolController().lib_controllers:
        monkeypatch.setattr(type(pool), "set_num_threads", lambda _, count: changes.append(count))
    X = workloads.scattered(20_000, 100, 8)
    ShiftedCholeskyQR().fit_transform(X)
    QRLeastSquares().fit(X, np.arange(20_000))
    assert changes == []


def test_a_first_fit_starts_no_process_and_leaves_the_collector_and_the_cores_alone():
    printed = run_python("""
        import gc, os, sys, numpy as np, sksqr
        from scipy import sparse

        STARTS = "subprocess.Popen", "os.fork", "os.posix_spawn", "os.spawn", "os.system"
        sys.addaudithook(lambda name, arguments: name in STARTS and print(name, arguments))
        gc.disable = gc.freeze = os.sched_setaffinity = lambda *_: print("a setting")
        X = sparse.vstack([sparse.eye_array(3000)] * 100, "csr")
        print(sksqr.QRLeastSquares(fit_intercept=False).fit(X, np.ones(300_000)).rank_)
        gc.disable = gc.freeze = lambda: None  # Other libraries call these at exit.
    """)
    assert printed == "3000\n"


def test_without_the_compiler_the_error_says_why():
    code = """
        import sksqr
        try:
            sksqr.QRLeastSquares().fit([[1], [2]], [1, 2])
        except RuntimeError as error:
            print(error)
    """
    assert "Unset NUMBA_DISABLE_JIT" in run_python(
        code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}
    )


@on_linux
def test_ctrl_c_ends_a_fit_that_would_run_for_hours():
    printed = run_python("""
        import os, signal, threading, numpy as np, sksqr
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = sksqr.ShiftedCholeskyQR(verbose=1).fit(np.ones((9, 2)))
        threading.Timer(2.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            model.fit(np.broadcast_to(np.arange(100.0), (10**11, 100)))
        except KeyboardInterrupt:
            print("kept", model.R_.shape)
    """)
    assert "% of the rows" in printed
    assert printed.endswith("kept (1, 2)\n")


def test_with_nowhere_to_cache(tmp_path):
    # A file where each cache folder would go blocks even root.
    shutil.copytree(
        Path(sksqr.__file__).parent,
        tmp_path / "sksqr",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for package in list(tmp_path.rglob("__init__.py")):
        (blocked := package.with_name("__pycache__")).touch()
    homes = dict.fromkeys(["NUMBA_CACHE_DIR", "HOME", "XDG_CACHE_HOME"], str(blocked))
    code = "import sksqr; print(sksqr.__file__, sksqr.ShiftedCholeskyQR().fit([[3], [4]]).R_)"
    printed = run_python(code, cwd=tmp_path, env=os.environ | homes)
    assert printed.endswith("[[5.]]\n")
    assert str(tmp_path) in printed
    assert not list(tmp_path.rglob("*.nbi"))
