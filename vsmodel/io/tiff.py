"""The TIFF files that need tifffile: deep colour, floats and stacks."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.arrays import Array
from vsmodel.errors import fault, import_extra
from vsmodel.io.dataset import check_numbers
from vsmodel.io.destination import atomic_write
from vsmodel.io.files import Opener
from vsmodel.limits import check_array_size

ORIENTATION_TAG = 274
# In a page's NewSubfileType, the mark of a smaller copy of another page.
PREVIEW_BIT = 1
MAX_PAGES = 100_000


def read_tiff(path: Path, content: Opener) -> Array:
    """One picture, or the pages of a stack along its first axes."""
    tifffile = import_extra("tifffile", "tiff", f"reading {path}, a TIFF stack or one with deep colour,")
    with content() as stream, tifffile.TiffFile(stream) as file:
        if len(file.pages) > MAX_PAGES:
            raise fault(f"{path} has {len(file.pages):,} pages; the limit is {MAX_PAGES:,}")
        # tifffile ends the list of pages in silence where a file is cut short.
        file.filehandle.seek(file.pages.next_page_offset)
        if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
            raise ValueError(f"its pages break off after page {len(file.pages)}")
        pages = [page for page in file.pages if not page.subfiletype & PREVIEW_BIT] or [file.pages[0]]
        first = pages[0]
        _check_pages(pages, path)
        check_array_size((len(pages), *first.shape), str(path))
        # The file's description may arrange the pages along several axes, and may count more than it lists.
        series = file.series[0] if len(file.series) == 1 else None
        is_described = series is not None and series.shape[-first.ndim :] == first.shape
        if series is not None and is_described and series.size >= len(pages) * first.size:
            check_array_size(series.shape, str(path))
            stored = _decoded(series, path)
        else:
            stored = np.array([_decoded(page, path) for page in pages])
        frame = first.shape[first.axes.startswith("Z") :]
        frames = [_pixels(first, own) for own in stored.reshape(-1, *frame)]
        leading = stored.shape[: -len(frame)]
        return frames[0] if math.prod(leading) == 1 else np.reshape(frames, (*leading, *frames[0].shape))


def _check_pages(pages: list[Any], path: Path) -> None:
    first = pages[0]
    check_array_size(first.chunks, str(path))
    check_numbers(np.dtype(first.dtype), str(path))
    colours = 3 if first.photometric == 2 else 1
    is_picture = first.axes in ("YX", "YXS", "SYX", "ZYX", "ZYXS")
    if not is_picture or first.photometric > 2 or first.samplesperpixel > colours + 1:
        raise fault(f"{path} does not hold grey or RGB pictures", "save other channels as pages, or as .npy")
    for number, page in enumerate(pages, 1):
        if (page.shape, page.dtype, page.photometric) != (first.shape, first.dtype, first.photometric):
            kinds = (f"{own.shape} of {own.dtype}, {own.photometric.name}" for own in (first, page))
            message = "its first picture is {}, and picture {number} is {}".format(*kinds, number=number)
            raise fault(f"{path} is not a stack: {message}", "save the pictures apart")
        check_array_size(page.chunks, str(path))


def _decoded(pages: Any, path: Path) -> Array:
    try:
        return pages.asarray(maxworkers=1)
    except (ValueError, ImportError, AttributeError, NotImplementedError) as error:
        # Without that package tifffile unpacks only some kinds of compression.
        if "imagecodecs" in str(error):
            import_extra("imagecodecs", "tiff", f"reading {path}, a compressed TIFF,")
        raise


def _pixels(page: Any, stored: Array) -> Array:
    pixels = np.moveaxis(stored, 0, -1) if page.axes == "SYX" else stored
    pixels = pixels.astype(complex if stored.dtype.kind == "c" else float)
    if stored.dtype.kind in "iu":
        pixels /= 2 ** (page.bitspersample - (stored.dtype.kind == "i")) - 1
    if page.photometric == 0:
        pixels = 1 - pixels
    if page.extrasamples == (1,):  # The colours are already multiplied by alpha.
        pixels = pixels[..., :-1] + (1 - pixels[..., -1:])
    elif page.extrasamples == (0,):  # Not alpha.
        pixels = pixels[..., :-1]
    pixels = flatten(_upright(pixels, int(page.tags.valueof(ORIENTATION_TAG, 1))))
    return pixels == 1 if stored.dtype == bool else pixels


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def flatten(pixels: np.ndarray) -> np.ndarray:
    """Lay what is transparent on white."""
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        alpha = pixels[..., -1:]
        pixels = np.where(alpha == 1, pixels[..., :-1], pixels[..., :-1] * alpha + (1 - alpha))
    return np.ascontiguousarray(pixels[..., 0] if pixels.ndim == 3 and pixels.shape[2] == 1 else pixels)


def write_floats(path: Path, values: Array) -> None:
    """A picture or a stack in single precision, which viewers expect, unless that lacks the range."""
    import tifffile

    largest, single = np.max(np.abs(values[np.isfinite(values)]), initial=0.0), np.finfo(np.float32)
    fits = largest == 0 or single.tiny / single.eps < largest < single.max
    is_colour = values.ndim == 3 and values.shape[-1] == 3
    with atomic_write(path) as temporary:
        stored = values.astype(np.float32 if fits else float)
        tifffile.imwrite(temporary, stored, photometric="rgb" if is_colour else "minisblack")
