"""NumPy's notation for sums of products."""

from __future__ import annotations

import re

from vsmodel.analysis.contraction import Factor, contract, unlettered
from vsmodel.analysis.functions.arrays import GROUP
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Node
from vsmodel.arrays import show_shape
from vsmodel.errors import fault
from vsmodel.limits import MAX_AXES

EXAMPLE = 'for example: einsum("ij,jk->ik", A, B)'
MOST_OPERANDS = 32
_SUBSCRIPT = re.compile(r"[a-zA-Z]*(\.\.\.)?[a-zA-Z]*")


@function(
    GROUP,
    'einsum("ij,jk->ik", A, B)',
    "as NumPy's, with any number of operands. They are multiplied two at a time, in the cheapest order",
    "subscripts *operands",
    kind="linear in each",
    texts=("subscripts",),
)
def einsum(subscripts: str, operands: tuple[Node, ...]) -> Node:
    if not isinstance(subscripts, str):
        raise fault("the subscripts of `einsum` are one text", EXAMPLE)
    written, arrow, output = subscripts.replace(" ", "").partition("->")
    inputs = written.split(",")
    if not all(map(_SUBSCRIPT.fullmatch, (*inputs, output))):
        raise fault(f'"{subscripts[:60]}" must hold only letters, commas, `...` and one `->`', EXAMPLE)
    if len(inputs) != len(operands):
        raise fault(f"the subscripts are for {len(inputs)} array(s), but {len(operands)} are given", EXAMPLE)
    if len(operands) > MOST_OPERANDS:
        raise fault(f"`einsum` takes at most {MOST_OPERANDS} arrays")
    spare = list(map(_spare_axes, inputs, operands))
    rest = unlettered(max(spare))
    letters = [
        own.replace("...", rest[len(rest) - count :]) for own, count in zip(inputs, spare, strict=True)
    ]
    if not arrow:
        output = "..." + "".join(sorted(k for k in written if k.isalpha() and written.count(k) == 1))
    if rest and "..." not in output:
        raise fault("the output needs `...` too, for the axes that it stands for")
    output = output.replace("...", rest)
    for letter in output:
        if output.count(letter) > 1 or letter not in "".join(letters):
            flaw = "twice" if output.count(letter) > 1 else "though no operand has it"
            raise fault(f"the output names the axis `{letter}` {flaw}")
    if len(output) > MAX_AXES:
        raise fault(f"an array may have {MAX_AXES} axes, not {len(output)}")
    return contract(list(map(Factor, operands, letters)), output)


def _spare_axes(subscript: str, node: Node) -> int:
    """How many `...` stands for."""
    named = len(subscript.replace("...", ""))
    if named > len(node.shape) or (named < len(node.shape) and "..." not in subscript):
        raise fault(f'"{subscript[:60]}" names {named} axes, but `{node.label}` has {show_shape(node.shape)}')
    return len(node.shape) - named
