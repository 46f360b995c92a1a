"""Checks `data`, `param` and `var` against their declared shapes, and reads `solve with`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, MutableMapping, Sequence

import numpy as np

from vsmodel.analysis import folding, matrices, pairing
from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.graph import Complex, Constant, Node, Variable
from vsmodel.analysis.inputs import constant_of
from vsmodel.analysis.model import MethodChoice
from vsmodel.analysis.naming import Naming
from vsmodel.arrays import Array, Shape, as_pair, show_shape
from vsmodel.errors import fault, located, suggest
from vsmodel.io.dataset import Axis
from vsmodel.limits import check_array_size
from vsmodel.syntax import tree


def check_supplied_names(
    statements: Sequence[tree.Statement], supplied: Mapping[str, Collection[str]]
) -> None:
    """`supplied` has the names that the caller gave as "data" and as "param"."""
    kinds = {s.name.name: s.kind for s in statements if s.name and s.kind in supplied}
    for kind, values in supplied.items():
        known = {name: None for name in kinds if kinds[name] == kind}
        for name in values:
            if name in kinds and name not in known:
                way = "params= or --set" if kind == "data" else "data= or --data"
                raise fault(f"`{name}` is declared as `{kinds[name]}`, not `{kind}`", f"pass it with {way}")
            if name not in known:
                hint = suggest(str(name), known) or f"it declares: {', '.join(known) or 'none'}"
                raise fault(f"the model has no `{kind} {name}`", hint)


def fit_dimensions(
    name: str,
    data: Constant,
    dimensions: tuple[tree.Expr, ...],
    evaluate: Evaluator,
    names: MutableMapping[str, Node | None],
    naming: Naming,
) -> Constant:
    """The data in its declared shape. Each new dimension name is added to `names`."""
    new = [d.name if isinstance(d, tree.Name) and d.name not in names else None for d in dimensions]
    if len(dimensions) == 1 and (not data.shape or (len(data.shape) == 2 and 1 in data.shape)):
        data = _reshaped(data, (data.size,))
    elif len(dimensions) == 2 and len(data.shape) < 2:
        # A file with one row or one column reads as a vector; it is a column unless a size says otherwise.
        rows, columns = (
            None if n else folding.integer(evaluate(d), "a size")
            for n, d in zip(new, dimensions, strict=True)
        )
        if (
            data.dataset
            and data.dataset.column
            and (data.dataset.column.levels or (columns or 1) == 1 != rows)
        ):
            data = constant_of(name, data.dataset.as_column())
        else:
            data = _reshaped(data, (1, data.size) if rows == 1 or (columns or 1) > 1 else (data.size, 1))
    elif 1 < len(dimensions) == len(long := tuple(size for size in data.shape if size > 1)):
        # BART keeps an axis for every use that one could have.
        data = data if long == data.shape else _reshaped(data, long)
    if len(data.shape) != len(dimensions):
        declaration = f"`{name}` is declared with {len(dimensions)} dimension(s)"
        hint = "correct the brackets, or leave them out"
        if (schema := data.dataset and data.dataset.schema) and schema.count == 1 and schema.levels:
            hint = f"it has {len(schema.levels[0])} levels, and only two can become 0 and 1"
        elif data.columns and len(data.shape) == 2:
            hint = 'pick one column with load(path, "name")'
        raise fault(f"{declaration}, but its data has {show_shape(data.shape)}", hint)
    # Columns first: where both axes have one dimension, they give it their names.
    for axis in reversed(range(len(dimensions)) if data.axes else ()):
        dimension = dimensions[axis]
        with located(dimension.span):
            is_new = new[axis] or not tree.names_in(dimension).isdisjoint(new)
            length = data.shape[axis] if is_new else folding.integer(evaluate(dimension), "a size")
            data = naming.fit(
                data, axis, dimension.name if isinstance(dimension, tree.Name) else None, length
            )
    for axis, (dimension, size) in enumerate(zip(dimensions, data.shape, strict=True)):
        if isinstance(dimension, tree.Name) and dimension.name not in names:
            bound = names[dimension.name] = Constant(size, finite=True)
            bound.name, bound.span = dimension.name, dimension.span
            continue
        with located(dimension.span):
            declared = folding.integer(evaluate(dimension), "a size")
            if declared != size:
                stated = (
                    dimension.span.text
                    if isinstance(dimension, tree.Number)
                    else f"`{dimension.span.text}` = {declared}"
                )
                raise fault(
                    f"`{name}` has {show_shape(data.shape)}, but axis {axis} is declared as {stated}",
                    "is it transposed?" if declared in data.shape else None,
                )
    return data


def _reshaped(data: Constant, shape: Shape) -> Constant:
    reshaped = matrices.reshape(data, shape)
    assert isinstance(reshaped, Constant)
    reshaped.blame = None
    if len(shape) == 1 and data.dataset and data.dataset.columns:
        reshaped.dataset = data.dataset.as_vector()
    return reshaped


def new_unknown(
    statement: tree.Statement, name: str, index: int, evaluate: Evaluator, naming: Naming
) -> tuple[Variable, Node]:
    """The block that solvers get, and what the name stands for. They differ for a complex `var`."""
    shape, axes, is_complex = _variable_shape(statement, evaluate, naming)
    variable = Variable(name, index, (2, *shape) if is_complex else shape)
    unknown = Complex(variable) if is_complex else variable
    unknown.name, unknown.span, variable.is_pair = name, statement.span, is_complex
    variable.span, variable.is_symmetric = statement.span, "symmetric" in statement.traits
    if variable.is_symmetric and is_complex:
        hint = f"leave out `symmetric`; `psd({name})` makes it Hermitian, as `{name} == {name}.H` does"
        raise fault("a symmetric unknown is real", hint)
    if variable.is_symmetric and (len(shape) != 2 or shape[0] != shape[1]):
        raise fault(f"a symmetric unknown is a square matrix, but `{name}` has {show_shape(shape)}")
    naming.declare(unknown, axes)
    return variable, unknown


def _variable_shape(
    statement: tree.Statement, evaluate: Evaluator, naming: Naming
) -> tuple[Shape, list[Axis | None], bool]:
    """The shape of a `var`, the names that its sizes bring along, and whether it is complex."""
    is_complex = "complex" in statement.traits
    if statement.like is not None:
        if statement.items:
            raise fault("give a shape in brackets or with `like`, not both")
        with folding.lenient():
            model = evaluate(statement.like)
        return model.shape, list(model.axes or (None,) * len(model.shape)), is_complex or model.is_complex
    sizes = evaluate.each(statement.items)
    shape = []
    for size, expr in zip(sizes, statement.items, strict=True):
        with located(expr.span):
            shape.append(folding.integer(size, "a size", 1))
    check_array_size(tuple(shape))
    return tuple(shape), [naming.dimensions.get(size.name) for size in sizes], is_complex


def start_value(unknown: Node, node: Node) -> Array:
    """That of a complex unknown is a pair."""
    if node.is_complex and not unknown.is_complex:
        hint = f"declare `{unknown.name}` with the word `complex`, or start from the `real` part or the `abs`"
        raise fault(f"the start of `{unknown.name}` is complex, but `{unknown.name}` is real", hint)
    value = _fitted_start(unknown, node)
    return as_pair(value) if unknown.is_complex else value


def _fitted_start(variable: Node, node: Node) -> Array:
    name, shape = variable.name, variable.shape
    if isinstance(node, Constant) and node.axes and node.shape == shape:
        for position in range(len(shape)):
            node = pairing.following(node, position, variable, position)
    value = folding.constant_values(node, f"the start of `{name}`", may_be_complex=True)
    if value.size == np.prod(shape) and np.squeeze(value).ndim <= 1 and sum(size > 1 for size in shape) <= 1:
        return value.reshape(shape)
    if len(value.shape) > len(shape) or any(
        a not in (1, b) for a, b in zip(value.shape[::-1], shape[::-1], strict=False)
    ):
        raise fault(
            f"the start of `{name}` has {show_shape(value.shape)}, but `{name}` has {show_shape(shape)}"
        )
    return np.broadcast_to(value, shape)


def method_choice(choice: tree.Expr | None, evaluate: Evaluator) -> MethodChoice:
    if isinstance(choice, tree.Name):
        return MethodChoice(choice.name, choice.span, {})
    assert isinstance(choice, tree.Call)
    options = {}
    for keyword, operand in zip(choice.keywords, choice.operands, strict=True):
        if keyword is None:
            raise fault("a method's options need names", "for example: vsapg(alpha = 0.2)", operand.span)
        if keyword.name in options:
            raise fault(f"the option `{keyword.name}` is given twice", None, keyword.span)
        with located(operand.span):
            value = folding.number(evaluate(operand), f"`{keyword.name}`")
        options[keyword.name] = value, keyword.span.through(operand.span)
    return MethodChoice(choice.function.name, choice.function.span, options)
