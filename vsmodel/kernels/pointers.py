"""Two words for loops over many rows of one array. They also run interpreted. This module imports Numba."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable


def address(memory: Any, offset: int) -> Any:
    """A flat array from `offset` on. Compiled, it is a bare pointer, with no negative indices to wrap."""
    return memory[offset:]


def distinct() -> None:
    """Promises that what the calling function writes through one argument, it reaches through no other.

    LLVM would otherwise test each pair of rows for overlap, and gives up on vectorising when they are many.
    """


@type_callable(address)
def _type_address(context: Any) -> Any:
    return lambda memory, offset: types.CPointer(memory.dtype)


@lower_builtin(address, types.Array, types.Integer)
@lower_builtin(address, types.CPointer, types.Integer)
def _lower_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, (memory, offset) = signature.args[0], arguments
    start = (
        context.make_array(kind)(context, builder, memory).data if isinstance(kind, types.Array) else memory
    )
    return builder.gep(start, [offset])


@type_callable(distinct)
def _type_distinct(context: Any) -> Any:
    return lambda: types.none


@lower_builtin(distinct)
def _lower_distinct(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    for argument in builder.function.args:
        if isinstance(argument.type, ir.PointerType):
            argument.add_attribute("noalias")
    return context.get_dummy_value()
