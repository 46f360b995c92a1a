"""The convolution of two unknowns as a step on a tape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from vsmodel.arrays import Array
from vsmodel.operators.base import Operator
from vsmodel.operators.convolution import PartialConvolution
from vsmodel.operators.filtering import IMAGE, KERNEL, OUTPUT, Filtering
from vsmodel.problem.costs import WRITE
from vsmodel.problem.tape_steps import SecondDerivative, Step

# The work of one transform for each entry, and how many a gradient takes.
TRANSFORM, TRANSFORMS = WRITE, 5


@dataclass
class ConvolutionStep(Step):
    """Its operands are the image and the kernel."""

    filtering: Filtering
    # The last image and kernel with their spectra. Alternating steps change only one of them at a time.
    _latest: dict[int, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    is_product = True

    def _transformed(self, which: int, values: Array) -> tuple[Array, Array]:
        latest = self._latest.get(which)
        if latest is None or not np.array_equal(latest[0], values):
            latest = self._latest[which] = np.array(values), self.filtering.spectrum(which, values)
        return latest

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        filtering = self.filtering
        (image, of_image), (kernel, of_kernel) = map(self._transformed, (IMAGE, KERNEL), inputs)
        return filtering.result(OUTPUT, of_image, of_kernel), [
            PartialConvolution(filtering, IMAGE, OUTPUT, kernel, spectrum=of_kernel),
            PartialConvolution(filtering, KERNEL, OUTPUT, image, spectrum=of_image),
        ]

    def second(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        spectrum = self.filtering.spectrum(OUTPUT, sensitivity)
        return [
            SecondDerivative(
                row, column, PartialConvolution(self.filtering, column, row, sensitivity, "", spectrum)
            )
            for row, column in ((IMAGE, KERNEL), (KERNEL, IMAGE))
        ]

    def degree(self, degrees: Sequence[float]) -> float:
        return sum(degrees)

    def width(self, widths: Sequence[float]) -> float:
        return self.filtering.products / math.prod(self.shape) * sum(widths)

    @property
    def filled(self) -> int:
        # A cut through the image is as thick as the kernel, and the kernel meets every pixel.
        image, kernel, _ = self.filtering.shapes
        cuts = (
            math.prod(image) // image[axis] * min(2 * kernel[axis], image[axis])
            for axis in self.filtering.axes
        )
        return min(cuts) + math.prod(kernel)

    @property
    def work(self) -> float:
        return TRANSFORMS * TRANSFORM * self.filtering.products / math.prod(self.filtering.windows)
