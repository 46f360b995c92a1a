"""Runs kernel source, interpreted or compiled."""

from __future__ import annotations

import contextlib
import sys
import threading
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from vsmodel import store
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
        self._dispatchers: dict[str, Any] = {}

    def is_worth_compiling(self, steps: float) -> bool:
        if self._dispatchers:
            return True
        budget = STEPS_THAT_REPAY_LOADING if "numba" in sys.modules else STEPS_THAT_REPAY_COMPILING
        return self.steps + steps > budget and can_compile()

    def repays(self, steps: float) -> bool:
        """For callers with a NumPy version: counts its work, and says when compiling has become
        worthwhile.
        """
        self.steps += steps
        return self.is_worth_compiling(0)

    def is_ready(self, name: str) -> bool:
        return name in self._dispatchers and bool(self._dispatchers[name].overloads)

    def run(self, name: str, steps: float, *arguments: Any) -> Any:
        """Calls the entry point `name`. `steps` is about how many times its inner loop will run."""
        if name in self._dispatchers:
            return self._dispatchers[name](*arguments)
        if self.is_worth_compiling(steps):
            return self._dispatchers.setdefault(name, self._dispatcher(name))(*arguments)
        self.steps += steps
        with np.errstate(all="ignore"):
            return self._interpreted[name](*arguments)

    @cached_property
    def _code(self) -> CodeType:
        return compile(self.source, "<kernel>", "exec")

    @cached_property
    def _interpreted(self) -> dict[str, Any]:
        names: dict[str, Any] = dict.fromkeys(("helper", "summing", "entry"), _unchanged)
        exec(self._code, names)
        names.update(add_multiple=_add_multiple, _add_four_rows=_add_multiples)
        return names

    def _dispatcher(self, name: str) -> Any:
        """Numba's own quick choice by the arguments' types, which gets each new signature from the store."""
        import numba

        dispatcher: Any = numba.njit(self._interpreted[name])

        def add_signature(signature: tuple[Any, ...]) -> Any:
            with _compiling:
                if signature not in dispatcher.overloads:
                    key = f"{name}{signature}{OPTIONS}{_toolchain()}"
                    dispatcher.add_overload(
                        store.built("kernel.py", key, self.source, partial(self._build, name, signature))
                    )
            return dispatcher.overloads[signature].entry_point

        dispatcher.compile = add_signature
        return dispatcher

    def _build(self, name: str, signature: tuple[Any, ...], file: Path | None) -> Any:
        """Compiles an entry point, unless Numba finds it beside the file."""
        import numba

        njit: Any = numba.njit
        # Numba looks for this module by name when it loads the function again.
        module = ModuleType(f"vsmodel_kernel_{store.digest(self.source)}")
        sys.modules[module.__name__] = module
        helper = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
        summing = njit(fastmath={"reassoc", "contract"}, no_cpython_wrapper=True, **OPTIONS)
        vars(module).update(helper=helper, summing=summing, entry=njit(nogil=True, **OPTIONS))
        exec(self._code, vars(module))
        function = vars(module)[name]
        if file is not None:
            function.py_func.__code__ = function.py_func.__code__.replace(co_filename=str(file))
            _cache_beside(function, file)
        function.compile(signature)
        return function.overloads[signature]


@cache
def _kernel(loops: ModuleType, proxes: tuple[tuple[str, ProxCode], ...]) -> Kernel:
    return Kernel(kernel_source(loops, dict(proxes)))


def kernel(loops: ModuleType, **proxes: ProxCode) -> Kernel:
    """The kernel for this structure, shared within the process."""
    return _kernel(loops, tuple(proxes.items()))


def can_compile() -> bool:
    """False under NUMBA_DISABLE_JIT."""
    import numba

    config: Any = numba.config
    return not config.DISABLE_JIT


@cache
def _toolchain() -> str:
    """All that Numba's machine code depends on, beside the source and the signature."""
    import llvmlite.binding as llvm
    import numba

    config: Any = numba.config
    processor = config.CPU_NAME or llvm.get_host_cpu_name(), config.CPU_FEATURES
    with contextlib.suppress(RuntimeError):
        processor = processor[0], processor[1] or llvm.get_host_cpu_features().flatten()
    return f"{sys.version} {numba.__version__} {np.__version__} {llvm.llvm_version_info} {processor}"


def _cache_beside(function: Any, file: Path) -> None:
    """NUMBA_CACHE_DIR and its like would lead to a folder that nobody has checked."""
    import numba

    config: Any = numba.config
    elsewhere, config.CACHE_DIR = config.CACHE_DIR, ""
    try:
        function.enable_caching()
    finally:
        config.CACHE_DIR = elsewhere
    if Path(function.stats.cache_path).parent != file.parent:
        raise OSError(f"Numba would not cache beside {file}")


def _add_multiple(target: Any, factor: float, source: Any, size: int) -> None:
    target[:size] += factor * source[:size]


def _add_multiples(target: Any, factors: Any, sources: Any) -> None:
    """In the compiled loop's order, so that both round alike."""
    p, q, r, s = (
        np.multiply(factor, own[: len(target)], dtype=target.dtype)
        for factor, own in zip(factors, sources, strict=True)
    )
    target += p + q + r + s


def _unchanged(function: Any) -> Any:
    return function
