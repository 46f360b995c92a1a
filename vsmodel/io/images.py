"""Images as floats in [0, 1], of shape (height, width) or (height, width, 3)."""

from __future__ import annotations

import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from vsmodel.errors import fault
from vsmodel.io.destination import atomic_write
from vsmodel.io.files import Opener, opener, reading
from vsmodel.io.tiff import PREVIEW_BIT, flatten, read_tiff
from vsmodel.limits import check_array_size

FORMATS = ("PNG", "JPEG", "TIFF", "BMP")
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PAGE_KIND_TAG, BITS_TAG, DESCRIPTION_TAG, SAMPLE_FORMAT_TAG, DEPTH_TAG = 254, 258, 270, 339, 32997
# How ImageJ and tifffile describe a stack, of which the file may list only the first page.
DESCRIBES_STACK = re.compile(r'^images=(?!1$)|"truncated": true', re.MULTILINE)
# Pillow keeps the high byte of 16-bit colour. Decoding again with these layouts gives the low byte.
LOW_BYTE_LAYOUTS = {"RGB;16B": "RGB;16L", "RGBA;16B": "RGBA;16L"}
# Half a level of an 8-bit image: clipping less than this changes no pixel.
MATERIAL_CLIP = 0.5 / 255


def read_image(path: Path) -> np.ndarray:
    """A picture of one bit a pixel is true and false."""
    content = opener(path)
    # Given a name, Pillow maps an uncompressed TIFF into memory with the wrong shape if it is turned.
    with reading(path, "an image"), content() as stream:
        try:
            image = Image.open(stream, formats=FORMATS)
        except Image.DecompressionBombError:
            limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
            raise fault(f"{path} is too large: the limit for an image is {limit:,} pixels") from None
        except Image.UnidentifiedImageError:
            stream.seek(0)
            if stream.read(4) in TIFF_SIGNATURES:
                return read_tiff(path, content)
            raise fault(f"{path} is not a PNG, JPEG, TIFF or BMP image") from None
        with image:
            if not _seek_picture(image, path):
                return read_tiff(path, content)
            bands = 3 if image.mode == "P" else len(image.getbands())
            check_array_size((image.height, image.width, bands), str(path))
            if _is_beyond_pillow(image):
                return read_tiff(path, content)
            pixels = flatten(_pixels(image, content))
            return pixels == 1 if image.mode == "1" else pixels


def _seek_picture(image: Any, path: Path) -> bool:
    """False for a TIFF stack."""
    if image.format != "TIFF":
        # A phone's JPEG may carry previews as further frames.
        if image.format != "MPO" and getattr(image, "is_animated", False):
            raise fault(f"{path} holds several frames, not one image", "save a stack as .tif or .npy")
        return True
    if DESCRIBES_STACK.search(str(image.tag_v2.get(DESCRIPTION_TAG))) or DEPTH_TAG in image.tag_v2:
        return False
    kinds = (image.tag_v2.get(PAGE_KIND_TAG, 0) for _ in ImageSequence.Iterator(image))
    pictures = list(islice((number for number, kind in enumerate(kinds) if not kind & PREVIEW_BIT), 2))
    image.seek(pictures[0] if pictures else 0)
    return len(pictures) < 2


def _is_beyond_pillow(image: Any) -> bool:
    if image.format != "TIFF":
        return False
    bits = max(image.tag_v2.get(BITS_TAG, (1,)))
    is_signed = 2 in image.tag_v2.get(SAMPLE_FORMAT_TAG, (1,))
    is_plain_grey = image.tag_v2.get(262) == 1 and (
        image.mode == "F" or (bits == 16 and "I;16" in image.mode)
    )
    return is_signed or (bits > 8 and not is_plain_grey)


def _pixels(image: Any, content: Opener) -> np.ndarray:
    layout = image.tile[0][3] if image.format == "PNG" else None
    if layout in LOW_BYTE_LAYOUTS:
        low = _decode_as(content, LOW_BYTE_LAYOUTS[layout])
        return _deep_levels(256.0 * _decode_as(content, layout) + low, image)
    if layout == "LA;16B":
        pairs = _decode_as(content, "RGBA")
        return (256.0 * pairs[..., 0::2] + pairs[..., 1::2]) / 65535
    image = ImageOps.exif_transpose(image)
    if image.mode == "F":
        return np.asarray(image, dtype=np.float64)
    if image.mode.startswith("I"):
        return _deep_levels(np.asarray(image, dtype=np.float64), image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    pixels = np.asarray(image.convert(mode + "A" if image.has_transparency_data else mode))
    if image.mode in ("P", "PA") and (pixels[..., :3] == pixels[..., :1]).all():
        pixels = pixels[..., 2:]  # A palette of greys.
    return pixels / 255


def _deep_levels(levels: np.ndarray, image: Any) -> np.ndarray:
    """16-bit levels in [0, 1]. The colour that a PNG calls transparent becomes white."""
    clear = image.info.get("transparency")
    if clear is not None:
        levels[(np.atleast_3d(levels) == clear).all(axis=2)] = 65535
    return levels / 65535


def _decode_as(content: Opener, layout: str) -> np.ndarray:
    image: Any
    with content() as stream, Image.open(stream, formats=["PNG"]) as image:
        tile = image.tile[0]
        image.tile = [tile._replace(args=layout) if hasattr(tile, "_replace") else (*tile[:3], layout)]
        return np.asarray(ImageOps.exif_transpose(image))


def write_image(path: Path, name: str, values: np.ndarray) -> str | None:
    """Writes 8 bits a channel, and returns a note if clipping changed a pixel."""
    values = values[..., 0] if values.shape[2:] == (1,) else values
    inside = (values >= -MATERIAL_CLIP) & (values <= 1 + MATERIAL_CLIP)
    levels = np.rint(255 * np.clip(np.nan_to_num(values), 0.0, 1.0)).astype(np.uint8)
    options: dict[str, Any] = {"quality": 95} if path.suffix.lower() in (".jpg", ".jpeg") else {}
    with atomic_write(path) as temporary:
        Image.fromarray(levels).save(temporary, **options)
    if inside.all():
        return None
    return (
        f"{values.size - np.count_nonzero(inside):,} of the {values.size:,} values of `{name}` were clipped "
        f"to [0, 1] in {path} (they run from {values.min():.4g} to {values.max():.4g}); .npy keeps them"
    )
