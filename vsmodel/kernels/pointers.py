"""Words for loops over many rows of one array. They also run interpreted. This module imports Numba."""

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


def add_vector(target: Any, factor: float, source: Any) -> None:
    """Between two addresses, as one vector operation. Numba's LLVM would leave so short a loop scalar.

    It adds four doubles, or four pairs of singles.
    """
    lanes = 32 // target.itemsize
    target[:lanes] += factor * source[:lanes]


def prefetch(memory: Any, offset: int) -> None:
    """Asks the processor for that entry of a flat array, which may lie beyond its end."""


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


@type_callable(add_vector)
def _type_add_vector(context: Any) -> Any:
    return lambda target, factor, source: types.none


@lower_builtin(add_vector, types.CPointer, types.Float, types.CPointer)
def _lower_add_vector(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (target, factor, source), kind = arguments, signature.args[0].dtype
    factor, lanes = context.cast(builder, factor, signature.args[1], kind), 256 // kind.bitwidth
    vector = ir.VectorType(factor.type, lanes)
    target, source = (builder.bitcast(pointer, vector.as_pointer()) for pointer in (target, source))
    factors = ir.Constant(vector, ir.Undefined)
    for lane in range(lanes):
        factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
    # Doubles must round as they do when interpreted. Singles are only ever compiled, so they may be fused.
    flags = ("contract",) if kind == types.float32 else ()
    product = builder.fmul(factors, builder.load(source, align=8), flags=flags)
    builder.store(builder.fadd(builder.load(target, align=8), product, flags=flags), target, align=8)
    return context.get_dummy_value()


@type_callable(prefetch)
def _type_prefetch(context: Any) -> Any:
    return lambda memory, offset: types.none


@lower_builtin(prefetch, types.Array, types.Integer)
def _lower_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
    hint = builder.module.declare_intrinsic(
        "llvm.prefetch", [byte], ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
    )
    # For reading, into all levels of the cache, as data.
    place = builder.bitcast(_lower_address(context, builder, signature, arguments), byte)
    builder.call(hint, [place, flag(0), flag(3), flag(1)])
    return context.get_dummy_value()
