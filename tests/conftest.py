import functools
import os

# Test workers share the cores, and BLAS threads that wait for each other would slow them all.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402

from vsmodel.kernels import cache as kernels  # noqa: E402


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def interpreted(monkeypatch):
    """Compiling a kernel for each penalty would take far longer than a small problem does."""
    monkeypatch.setattr("vsmodel.kernels.cache.Kernel.is_worth_compiling", lambda self, steps: False)


@pytest.fixture
def never_compiled(interpreted, monkeypatch):
    """Also where an earlier test has compiled the same kernel, perhaps for other arguments."""
    monkeypatch.setattr(kernels, "_kernel", functools.cache(kernels._kernel.__wrapped__))
