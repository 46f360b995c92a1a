"""Linear operators and their adjoints, applied to expressions."""

from __future__ import annotations

from collections.abc import Callable

from vsmodel.explain import expressions as ex
from vsmodel.explain.expressions import Expr
from vsmodel.explain.labels import Labels
from vsmodel.operators.algebra import Adjoint, Chain
from vsmodel.operators.base import Operator
from vsmodel.operators.convolution import Convolution
from vsmodel.operators.cumulative import Cumulative
from vsmodel.operators.differences import Difference, Gradient
from vsmodel.operators.matrix import Matrix, MatrixProduct
from vsmodel.operators.sampling import Mask
from vsmodel.operators.selection import Broadcast, Index, Reshape, Total, Transpose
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
        case Adjoint():
            return mapped(operator.operator, z, labels, not adjoint)
        case Index() if adjoint:
            whole = operand() if operand else ex.call("zeros", *map(ex.number, after), shape=after)
            return ex.call("scatter", z, ex.make("index", operator.label, [whole], z.shape), shape=after)
        case Index():
            return ex.make("index", operator.label, [z], after)
        case Cosine():
            return ex.call("idct" if adjoint else "dct", z)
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


def _multiplied(matrix: Operator, z: Expr, labels: Labels, adjoint: bool) -> Expr:
    if isinstance(matrix, Adjoint):
        return _multiplied(matrix.operator, z, labels, not adjoint)
    if isinstance(matrix, Chain):
        for factor in matrix.factors[:: -1 if adjoint else 1]:
            z = _multiplied(factor, z, labels, adjoint)
        return z
    if matrix.diagonal is not None:
        return mapped(matrix, z, labels)
    label = matrix.label or type(matrix).__name__
    if isinstance(matrix, Matrix):
        shown = labels.constant(matrix.values, label)
    else:
        shown = ex.make("name", label, (), (matrix.out_size, matrix.in_size))
    return ex.matmul(ex.transpose(shown) if adjoint else shown, z)


def _function(operator: Operator, labels: Labels) -> tuple[str, list[Expr], dict[str, Expr]] | None:
    """The name, further arguments and keywords of the call that makes the operator."""
    rank = len(operator.in_shape)
    match operator:
        case Gradient(axes=axes):
            return "grad", [], {} if axes == tuple(range(rank)) else {"axes": ex.integers(axes)}
        case Difference():
            settings = ("order", operator.order, 1), ("axis", operator.axis, rank - 1)
            return "diff", [], {name: ex.number(value) for name, value, usual in settings if value != usual}
        case Cumulative():
            return "cumsum", [], {"axis": ex.number(operator.axis)} if rank > 1 else {}
        case Convolution(kernel=kernel, boundary=boundary):
            edge = {} if boundary == "zero" else {"boundary": ex.make("text", f'"{boundary}"')}
            while kernel.ndim > 1 and kernel.shape[-1] == 1:
                kernel = kernel[..., 0]
            return "conv", [labels.constant(kernel, operator.label)], edge
        case Wavelet():
            return "wavelet", [ex.make("text", f'"{operator.name}"'), ex.number(operator.levels)], {}
    return None
