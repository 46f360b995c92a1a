"""What only a real process shows: signals, pipes, encodings and imports."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import vsmodel

pytestmark = [pytest.mark.usefixtures("cli"), pytest.mark.skipif(os.name != "posix", reason="POSIX signals")]
COMMAND = [sys.executable, "-m", "vsmodel"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def heeding_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_live_display_keeps_the_point(number):
    screen, terminal = os.openpty()
    endless = ["--method", "vsapg", "--tol", "1e-300", "--max-iter", "1e9", "--time-limit", "30"]
    Path("tv.vsm").write_text("var x[3]\nminimize sum_squares(x - [0, 4, 4]) + norm1(diff(x))")
    process = subprocess.Popen(
        [*COMMAND, "solve", "tv.vsm", *endless, "--out", "r.json"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=heeding_ctrl_c,
    )
    os.close(terminal)
    shown = b""
    while b"objective " not in shown:
        shown += os.read(screen, 1000)
    process.send_signal(number)
    out, _ = process.communicate()
    os.close(screen)
    assert process.returncode == 130 and b"interrupted" in out
    assert vsmodel.load_result("r.json")["x"] == pytest.approx([0.5, 3.75, 3.75], abs=0.05)


def test_a_signal_before_the_solve():
    os.mkfifo("slow.vsm")
    process = subprocess.Popen([*COMMAND, "solve", "slow.vsm", "--json"], **PIPES)
    with open("slow.vsm", "w"):
        process.terminate()
        out, err = process.communicate()
    assert (process.returncode, err) == (130, b"") and out.startswith(b'{"status": "interrupted"')


def test_a_closed_pipe():
    process = subprocess.Popen([*COMMAND, "solve", "shrink.vsm", "--out", "r.npz"], **PIPES)
    process.stdout.close()
    assert process.stderr.read() == b"" and process.wait() == 0 and Path("r.npz").exists()


def test_an_ascii_terminal():
    ran = subprocess.run([*COMMAND, "functions"], env=os.environ | {"PYTHONIOENCODING": "ascii"}, **PIPES)
    assert (ran.returncode, ran.stderr) == (0, b"") and b"rho" in ran.stdout


def test_a_small_solve_imports_nothing_heavy():
    ran = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "solve", "shrink.vsm"], **PIPES)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.decode().splitlines()}
    assert "numpy" in imported and not imported & {"rich", "matplotlib", "sympy", "numba"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_numpy_loads(number):
    script = f"""
import os, sys
sys.addaudithook(lambda kind, a: kind == "import" and a[0] == "numpy" and os.kill(os.getpid(), {number}))
from vsmodel.cli.main import main
sys.exit(main(["--version"]))
"""
    ran = subprocess.run([sys.executable, "-c", script], **PIPES, preexec_fn=heeding_ctrl_c)
    assert (ran.returncode, ran.stdout, ran.stderr) == (130, b"", b"interrupted\n")


def test_the_package_loads_its_names_on_first_use():
    script = """
import sys, vsmodel
assert {*vsmodel.__all__, "result"} <= {*dir(vsmodel)} and not hasattr(vsmodel, "nothing")
assert "numpy" not in sys.modules
assert vsmodel.result.Result is vsmodel.Result
from vsmodel import *
"""
    ran = subprocess.run([sys.executable, "-c", script], **PIPES)
    assert (ran.returncode, ran.stderr) == (0, b"")
