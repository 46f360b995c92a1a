import os
import subprocess
import sys

import numpy as np
import pytest

from vsmodel import store
from vsmodel.kernels.cache import Kernel
from vsmodel.operators.convolution import Convolution
from vsmodel.operators.filtering import Filtering

SOURCE = "@entry\ndef doubled(x):\n    return 2 * x\n"
SOLVE = """
import sys, numpy as np, vsmodel
rng = np.random.default_rng(0)
data = {"A": rng.standard_normal((100, 300)), "b": rng.standard_normal(100)}
result = vsmodel.solve("data A\\ndata b\\nvar x[300]\\nminimize sum_squares(A @ x - b) + 3 * norm1(x)", data)
print(result.status, round(result.objective, 8), "numba" in sys.modules, "sympy" in sys.modules)
"""


def start(script, **variables):
    environment = os.environ | variables
    return subprocess.Popen(
        [sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE, text=True
    )


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("VSMODEL_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compilations(monkeypatch):
    """Counts the functions that Numba does not find on disk."""
    from numba.core import compiler

    calls, original = [], compiler.compile_extra
    monkeypatch.setattr(compiler, "compile_extra", lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


def both_signatures():
    kernel = Kernel(SOURCE)
    answers = [kernel.run("doubled", np.inf, x) for x in (3, 1.25)]
    assert answers == [6, 2.5] and type(answers[0]) is int and kernel.is_ready("doubled")


def test_a_small_solve_needs_no_numba_and_runs_with_its_compiler_off(folder):
    runs = [start(SOLVE), start("import numba" + SOLVE, NUMBA_DISABLE_JIT="1")]
    plain, disabled = (run.communicate()[0].split() for run in runs)
    assert plain[0] == "converged" and plain[2:] == ["False", "False"] and disabled[:2] == plain[:2]


def test_a_damaged_file_of_any_signature_is_replaced(folder, compilations):
    both_signatures()
    both_signatures()
    assert len(compilations) == 2
    files = sorted(folder.rglob("*.nb[ic]"))
    assert len(files) == 4
    for count, file in enumerate(files, 3):
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 0xFF
        file.write_bytes(content[: 40 if count % 2 else None])
        both_signatures()
        both_signatures()
        assert len(compilations) == count


def test_racing_processes_keep_each_others_files(folder, compilations):
    script = f"from vsmodel.kernels.cache import Kernel\nprint(Kernel({SOURCE!r}).run('doubled', 1e9, {{}}))"
    runs = [start(script.format(x)) for x in (3, 1.25, 3)]
    assert [run.communicate()[0] for run in runs] == ["6\n", "2.5\n", "6\n"]
    both_signatures()
    assert not compilations and len(list(folder.iterdir())) == 2


def test_another_numba_has_files_of_its_own(folder, monkeypatch):
    import numba

    from vsmodel.kernels import cache

    both_signatures()
    before = {file: file.read_bytes() for file in folder.rglob("*.nb[ic]")}
    monkeypatch.setattr(numba, "__version__", "0.1.0")
    monkeypatch.setattr(cache, "_toolchain", cache._toolchain.__wrapped__)
    both_signatures()
    after = {file: file.read_bytes() for file in folder.rglob("*.nb[ic]")}
    assert len(after) == 8 and before.items() <= after.items()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.parametrize("opened", ["parent", "cache", "group", "kernel", "owner"])
def test_a_folder_that_others_can_write_to_is_not_read(folder, compilations, monkeypatch, opened):
    both_signatures()
    if opened == "owner":
        monkeypatch.setattr(store.os, "getuid", lambda: folder.stat().st_uid + 1)
    for path in {"parent": [folder.parent], "kernel": folder.iterdir(), "owner": []}.get(opened, [folder]):
        path.chmod(0o770 if opened == "group" else 0o777)
    both_signatures()
    assert len(compilations) == 4


def test_numbas_own_folder_and_an_unusable_one_are_passed_over(folder, tmp_path, monkeypatch):
    import numba

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "elsewhere"))
    both_signatures()
    assert not (tmp_path / "elsewhere").exists()
    monkeypatch.setenv("VSMODEL_CACHE_DIR", str(next(folder.rglob("*.nbi")) / "not a folder"))
    both_signatures()


def test_the_fft_keeps_to_the_allowed_threads(monkeypatch, rng):
    import scipy.fft

    asked, original = [], scipy.fft.irfft
    monkeypatch.setattr(scipy.fft, "irfft", lambda *a, **k: asked.append(k["workers"]) or original(*a, **k))
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {0, 1, 2}, raising=False)
    blur = Convolution(Filtering((330, 330), (15, 15), (0, 1), "same", "zero"), rng.random((15, 15)))
    for limit in ("", "2"):
        monkeypatch.setenv("VSMODEL_THREADS", limit)
        blur.apply(np.ones((330, 330)))
    assert asked == [3, 2]


def test_the_parsers_tables_are_kept_and_mended(folder):
    script = """
import vsmodel
from lark.parsers.lalr_analysis import LALR_Analyzer
analyse, calls = LALR_Analyzer.compute_lalr, []
LALR_Analyzer.compute_lalr = lambda self: calls.append(1) or analyse(self)
print(round(float(vsmodel.solve("var x\\nminimize (x - 3)^2")["x"])), bool(calls))
"""
    assert [start(script).communicate()[0].split() for _ in range(2)] == [["3", "True"], ["3", "False"]]
    next(folder.rglob("*.tables")).write_bytes(b"damaged")
    assert start(script).communicate()[0].split() == ["3", "True"]
