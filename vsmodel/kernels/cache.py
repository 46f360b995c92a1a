"""Runs kernel source, interpreted or compiled, and keeps compiled kernels on disk."""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from vsmodel.kernels.codegen import ProxCode, kernel_source

# Importing Numba and compiling take about this many interpreted loop steps.
STEPS_THAT_REPAY_COMPILING = 200_000
# Once Numba is loaded, a kernel usually comes from the disk cache in milliseconds.
STEPS_THAT_REPAY_LOADING = 2_000
# No reference counting: kernels allocate nothing, and counting blocks vectorisation.
# No fast maths either, so that compiled and interpreted loops round alike.
OPTIONS = {"error_model": "numpy", "_nrt": False}
_compiling = threading.Lock()


class Kernel:
    """Interprets its loops until the work done and asked for repays compiling them."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.steps = 0.0
        self._interpreted: ModuleType | None = None
        self._compiled: ModuleType | None = None

    def is_worth_compiling(self, steps: float) -> bool:
        budget = STEPS_THAT_REPAY_LOADING if "numba" in sys.modules else STEPS_THAT_REPAY_COMPILING
        return self._compiled is not None or self.steps + steps > budget

    def repays(self, steps: float) -> bool:
        """For callers with a NumPy version: counts its work, and says when compiling has become
        worthwhile.
        """
        self.steps += steps
        return self.is_worth_compiling(0)

    def is_ready(self, name: str) -> bool:
        return self._compiled is not None and bool(getattr(self._compiled, name).overloads)

    def run(self, name: str, steps: float, *arguments: Any) -> Any:
        """Calls the entry point `name`. `steps` is about how many times its inner loop will run."""
        if self.is_ready(name):
            return getattr(self._compiled, name)(*arguments)
        if self.is_worth_compiling(steps):
            return self._run_compiled(name, arguments)
        self.steps += steps
        if self._interpreted is None:
            self._interpreted = _execute(self.source, "<kernel>", _unchanged, _unchanged)
            vars(self._interpreted)["add_multiple"] = _add_multiple
        with np.errstate(all="ignore"):
            return getattr(self._interpreted, name)(*arguments)

    def _run_compiled(self, name: str, arguments: tuple[Any, ...]) -> Any:
        with _compiling:
            if self._compiled is None:
                self._compiled = _compile(self.source, _stored(self.source))
            function = getattr(self._compiled, name)
            if not function.overloads:
                import numba

                signature = tuple(map(numba.typeof, arguments))
                try:
                    function.compile(signature)
                except Exception:
                    # A damaged or unwritable cache only costs time; a real fault is raised again.
                    self._compiled = _compile(self.source, None)
                    function = getattr(self._compiled, name)
        return function(*arguments)


@cache
def _kernel(loops: ModuleType, proxes: tuple[tuple[str, ProxCode], ...]) -> Kernel:
    return Kernel(kernel_source(loops, dict(proxes)))


def kernel(loops: ModuleType, **proxes: ProxCode) -> Kernel:
    """The kernel for this structure, shared within the process."""
    return _kernel(loops, tuple(proxes.items()))


def cache_folder() -> Path:
    if chosen := os.environ.get("VSMODEL_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vsmodel"


def _digest(source: str) -> str:
    return "kernel_" + hashlib.sha256(f"{OPTIONS}{source}".encode()).hexdigest()[:24]


def _stored(source: str) -> Path | None:
    """The source as a file, beside which Numba caches. None if there is nowhere to write."""
    try:
        path = cache_folder() / f"{_digest(source)}.py"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=path.parent, delete=False) as draft:
                draft.write(source)
            # Numba's index depends on the file's time, so racing writers must agree on it.
            os.utime(draft.name, (1e9, 1e9))
            os.replace(draft.name, path)
        return path
    except (OSError, RuntimeError):
        return None


def _compile(source: str, path: Path | None) -> ModuleType:
    import numba

    njit: Any = numba.njit
    helper = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
    if path is not None:
        with contextlib.suppress(RuntimeError, OSError):
            return _execute(source, str(path), helper, njit(nogil=True, cache=True, **OPTIONS))
    return _execute(source, "<kernel>", helper, njit(nogil=True, **OPTIONS))


def _execute(source: str, file: str, helper: Callable[..., Any], entry: Callable[..., Any]) -> ModuleType:
    module = ModuleType(f"vsmodel_{_digest(source)}")
    vars(module).update(helper=helper, entry=entry)
    if helper is not _unchanged:
        sys.modules[module.__name__] = module
    exec(compile(source, file, "exec"), vars(module))
    return module


def _add_multiple(target: Any, factor: float, source: Any, size: int) -> None:
    target[:size] += factor * source[:size]


def _unchanged(function: Any) -> Any:
    return function
