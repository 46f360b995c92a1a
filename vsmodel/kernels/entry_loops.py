"""An envelope's gradient in one pass. Run only through `cache.kernel`, which binds the names below."""

from __future__ import annotations

from typing import Any

prox: Any = None
uintp: Any = None


def envelope_gradient(v: Any, step: float, numbers: Any, out: Any) -> None:
    inverse = 1 / step
    for j in range(len(v)):
        out[j] = (v[j] - prox(v[j], step, numbers, uintp(j))) * inverse
