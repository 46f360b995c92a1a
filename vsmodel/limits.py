"""Sizes past which a model is refused. docs/language.md lists them."""

import math

from vsmodel.errors import fault

MAX_MODEL_CHARACTERS = 2_000_000
MAX_NESTING = 100
MAX_EXPANDED_OPERATIONS = 100_000
MAX_AXES = 8
MAX_ARRAY_ENTRIES = 250_000_000
MAX_UNKNOWNS = 50_000_000
LARGEST_SPARSE_MADE_DENSE = 4_000_000


def check_array_size(shape: tuple[int, ...], what: str = "this array") -> None:
    """Refuse before allocating."""
    if len(shape) > MAX_AXES:
        raise fault(f"{what} has {len(shape)} axes; the limit is {MAX_AXES}")
    entries = math.prod(shape)
    if entries > MAX_ARRAY_ENTRIES:
        count = f"{entries:,}" if entries < 10**18 else "over 10^18"
        raise fault(
            f"{what} is too large: it would have {count} entries, and the limit is {MAX_ARRAY_ENTRIES:,}",
            "check the sizes; a large matrix can be passed as a sparse matrix or a LinearOperator",
        )
