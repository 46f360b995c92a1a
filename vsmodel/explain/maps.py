"""Linear operators and their adjoints, applied to expressions."""

from __future__ import annotations

from collections.abc import Callable

from vsmodel.arrays import Shape
from vsmodel.explain import expressions as ex
from vsmodel.explain.expressions import Expr
from vsmodel.explain.labels import Labels
from vsmodel.operators.algebra import Adjoint, Chain
from vsmodel.operators.base import Operator
from vsmodel.operators.complex_data import ByParts, ComplexScale, Conjugated
from vsmodel.operators.convolution import PartialConvolution
from vsmodel.operators.cumulative import Cumulative
from vsmodel.operators.differences import Difference, Gradient
from vsmodel.operators.filtering import IMAGE, Filtering
from vsmodel.operators.fourier import Fourier, NonuniformFourier, Shift
from vsmodel.operators.matrix import Matrix, MatrixProduct
from vsmodel.operators.radon import Radon
from vsmodel.operators.sampling import Mask
from vsmodel.operators.selection import Broadcast, Index, Reshape, Total, Transpose
from vsmodel.operators.stacks import LEFT, Permutation, StackProduct
from vsmodel.operators.transforms import Cosine, Wavelet


def mapped(
    operator: Operator,
    z: Expr,
    labels: Labels,
    adjoint: bool = False,
    operand: Callable[[], Expr] | None = None,
) -> Expr:
    """z, like the answer, need only broadcast to its shape. `operand` is what an index was applied to."""
    before, after = (operator.in_shape, operator.out_shape)[:: -1 if adjoint else 1]
    if operator.diagonal is not None:
        return ex.product(labels.constant(operator.diagonal, operator.label), z)
    if isinstance(operator, ComplexScale):
        factor = labels.constant(operator.factor, operator.label)
        return ex.product(ex.call("conj", factor) if adjoint else factor, z)
    if isinstance(operator, Mask):
        return ex.product(labels.constant(operator.values, operator.label), z)
    if isinstance(operator, Broadcast) and not adjoint:
        return z
    if isinstance(operator, Total) and adjoint:
        if not z.shape or operator.axes == tuple(range(len(operator.axes))):
            return z
        return ex.reshape(ex.product(z, shape=before), operator.operator.in_shape)
    if not before:
        return _on_full_array(operator, z, labels, adjoint, operand)
    scalars, z = ex.peel(ex.product(z, shape=before))
    if isinstance(operator, Total | Broadcast):
        return ex.product(scalars, ex.reshape(ex.total(z, operator.axes), after))
    return ex.product(scalars, _on_full_array(operator, z, labels, adjoint, operand))


def _on_full_array(
    operator: Operator, z: Expr, labels: Labels, adjoint: bool, operand: Callable[[], Expr] | None
) -> Expr:
    after = operator.in_shape if adjoint else operator.out_shape
    match operator:
        case Reshape():
            return ex.reshape(z, after)
        case Transpose():
            return ex.transpose(z)
        case Permutation():
            return ex.call(
                "transpose", z, ex.integers(operator.inverse if adjoint else operator.order), shape=after
            )
        case StackProduct():
            data = labels.constant(operator.values, operator.label)
            if operator.side == LEFT:
                return stack_product("...ji,...jk" if adjoint else "...ij,...jk", data, z, shape=after)
            return stack_product("...ij,...kj" if adjoint else "...ij,...jk", z, data, shape=after)
        case Adjoint():
            return mapped(operator.operator, z, labels, not adjoint)
        case Index() if adjoint:
            whole = operand() if operand else ex.call("zeros", *map(ex.number, after), shape=after)
            return ex.call("scatter", z, ex.make("index", operator.label, [whole], z.shape), shape=after)
        case Index():
            return ex.make("index", operator.label, [z], after)
        case Cosine():
            return ex.call("idct" if adjoint else "dct", z, shape=after, **_some_axes(operator.axes, after))
        case Wavelet(orthogonal=True) if adjoint:
            _, arguments, keywords = _wavelet(operator)
            return ex.call("iwavelet", z, *arguments, shape=after, **keywords)
        case PartialConvolution(values=values):
            known = labels.reshaped(values, operator.label)
            return convolved(operator.filtering, operator.source, z, known, adjoint)
        case Fourier() | Shift():
            return _fourier(operator, z, adjoint)
        case MatrixProduct(axis=0):
            return _multiplied(operator.factor, z, labels, adjoint)
        case MatrixProduct():
            return ex.transpose(_multiplied(operator.factor, ex.transpose(z), labels, adjoint))
    if not (written := _function(operator, labels)):
        return _multiplied(operator, z, labels, adjoint)
    name, arguments, keywords = written
    if adjoint:
        return ex.call("adjoint", ex.make("name", name), z, *arguments, shape=after, **keywords)
    return ex.call(name, z, *arguments, shape=after, **keywords)


def _fourier(operator: Fourier | Shift, z: Expr, adjoint: bool) -> Expr:
    prefix, rank, axes = "i" * (operator.inverse != adjoint), len(operator.in_shape), operator.axes
    is_whole, is_last = len(axes) == rank, sorted(axes) == list(range(rank - len(axes), rank))
    if isinstance(operator, Shift):
        return ex.call(
            f"{prefix}fftshift", z, shape=z.shape, **({} if is_whole else {"axes": ex.integers(axes)})
        )
    suffix = {1: "", 2: "2"}.get(len(axes), "n") if is_last else "n"
    keywords = {} if is_whole or suffix != "n" else {"axes": ex.integers(axes)}
    return ex.call(f"{prefix}fft{suffix}", z, shape=z.shape, **keywords, norm=ex.make("text", '"ortho"'))


def stack_product(subscripts: str, *factors: Expr, shape: Shape) -> Expr:
    return ex.call("einsum", ex.make("text", f'"{subscripts}->...ik"'), *factors, shape=shape)


def _multiplied(matrix: Operator, z: Expr, labels: Labels, adjoint: bool) -> Expr:
    if isinstance(matrix, Adjoint):
        return _multiplied(matrix.operator, z, labels, not adjoint)
    if isinstance(matrix, ByParts):
        return _multiplied(matrix.operator, z, labels, adjoint)
    if isinstance(matrix, Conjugated):
        return ex.call("conj", _multiplied(matrix.operator, ex.call("conj", z), labels, adjoint))
    if isinstance(matrix, Chain):
        for factor in matrix.factors[:: -1 if adjoint else 1]:
            z = _multiplied(factor, z, labels, adjoint)
        return z
    if matrix.diagonal is not None or isinstance(matrix, ComplexScale):
        return mapped(matrix, z, labels, adjoint)
    label = matrix.label or type(matrix).__name__
    if isinstance(matrix, Matrix):
        shown = labels.constant(matrix.values, label)
    else:
        shown = ex.make("name", label, (), (matrix.out_size, matrix.in_size))
    flip = ex.conjugate_transpose if matrix.is_complex else ex.transpose
    return ex.matmul(flip(shown) if adjoint else shown, z)


def _function(operator: Operator, labels: Labels) -> tuple[str, list[Expr], dict[str, Expr]] | None:
    """The name, further arguments and keywords of the call that makes the operator."""
    rank = len(operator.in_shape)
    match operator:
        case Gradient(axes=axes):
            return "grad", [], _some_axes(axes, operator.in_shape)
        case Difference():
            settings = ("order", operator.order, 1), ("axis", operator.axis, rank - 1)
            return "diff", [], {name: ex.number(value) for name, value, usual in settings if value != usual}
        case Cumulative():
            return "cumsum", [], {"axis": ex.number(operator.axis)} if rank > 1 else {}
        case Radon():
            return "radon", [labels.reshaped(operator.angles, operator.label)], {}
        case NonuniformFourier():
            return "nufft", [labels.reshaped(operator.points, operator.label)], {}
        case Wavelet():
            return _wavelet(operator)
    return None


def _some_axes(axes: tuple[int, ...], shape: Shape) -> dict[str, Expr]:
    return {} if axes == tuple(range(len(shape))) else {"axes": ex.integers(axes)}


def _wavelet(operator: Wavelet) -> tuple[str, list[Expr], dict[str, Expr]]:
    arguments = [ex.make("text", f'"{operator.name}"'), ex.number(operator.levels)]
    return "wavelet", arguments, _some_axes(operator.axes, operator.in_shape)


def convolved(filtering: Filtering, which: int, z: Expr, other: Expr, adjoint: bool = False) -> Expr:
    """z is the image or the kernel, as `which` says, or else what the adjoint in that one is applied to."""
    settings = ("boundary", filtering.boundary, "zero"), ("mode", filtering.mode, "same")
    keywords = {name: ex.make("text", f'"{value}"') for name, value, usual in settings if value != usual}
    kernel = other if which == IMAGE else z
    is_leading = kernel.shape == filtering.kernel_shape[: len(kernel.shape)] or (adjoint and which != IMAGE)
    if filtering.is_bank or not is_leading:
        keywords["axes"] = ex.integers(filtering.axes)
    if not adjoint:
        return ex.call(
            "conv", *(z, other)[:: 1 if which == IMAGE else -1], shape=filtering.out_shape, **keywords
        )
    # The adjoint's argument takes the place of the one that is not named.
    operands, named = ([z, other], {}) if which == IMAGE else ([z], {"u": other})
    return ex.call(
        "adjoint", ex.make("name", "conv"), *operands, shape=filtering.shapes[which], **named | keywords
    )
