"""Images as floats in [0, 1], of shape (height, width) or (height, width, 3)."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from vsmodel.errors import ModelError, fault, import_extra
from vsmodel.io.dataset import check_real
from vsmodel.io.destination import atomic_write
from vsmodel.io.files import Opener, opener, reading
from vsmodel.limits import check_array_size

FORMATS = ("PNG", "JPEG", "TIFF", "BMP")
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ORIENTATION_TAG, BITS_TAG, SAMPLE_FORMAT_TAG = 274, 258, 339
# TIFF's NewSubfileType, and its mark of a smaller copy of another page.
PAGE_KIND_TAG, PREVIEW_BIT = 254, 1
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
                return _read_tiff(path, content)
            raise fault(f"{path} is not a PNG, JPEG, TIFF or BMP image") from None
        with image:
            _seek_picture(image, path)
            bands = 3 if image.mode == "P" else len(image.getbands())
            check_array_size((image.height, image.width, bands), str(path))
            if _is_beyond_pillow(image):
                return _read_tiff(path, content)
            pixels = _flatten(_pixels(image, content))
            return pixels == 1 if image.mode == "1" else pixels


def _seek_picture(image: Any, path: Path) -> None:
    # A phone's JPEG may carry previews as further frames.
    if image.format == "MPO" or not getattr(image, "is_animated", False):
        return
    if image.format != "TIFF":
        raise _several_frames(path)
    kinds = [image.tag_v2.get(PAGE_KIND_TAG, 0) for _ in ImageSequence.Iterator(image)]
    image.seek(_picture_among(kinds, path))


def _picture_among(page_kinds: list[int], path: Path) -> int:
    pictures = [number for number, kind in enumerate(page_kinds) if not kind & PREVIEW_BIT] or [0]
    if len(pictures) > 1:
        raise _several_frames(path)
    return pictures[0]


def _several_frames(path: Path) -> ModelError:
    return fault(f"{path} holds several frames, not one image", "save a stack as .npy")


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


def _flatten(pixels: np.ndarray) -> np.ndarray:
    """Lay what is transparent on white."""
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        alpha = pixels[..., -1:]
        pixels = np.where(alpha == 1, pixels[..., :-1], pixels[..., :-1] * alpha + (1 - alpha))
    return np.ascontiguousarray(pixels[..., 0] if pixels.ndim == 3 and pixels.shape[2] == 1 else pixels)


def _read_tiff(path: Path, content: Opener) -> np.ndarray:
    tifffile = import_extra("tifffile", "tiff", f"reading {path}, a TIFF with deep colour,")
    with content() as stream, tifffile.TiffFile(stream) as file:
        page = file.pages[_picture_among([page.subfiletype for page in file.pages], path)]
        check_array_size(page.shape, str(path))
        check_array_size(page.chunks, str(path))
        check_real(np.dtype(page.dtype), str(path))
        colours = 3 if page.photometric == 2 else 1
        is_one_image = page.axes in ("YX", "YXS", "SYX")
        if not is_one_image or page.photometric > 2 or page.samplesperpixel > colours + 1:
            raise fault(f"{path} is not one grey or RGB image", "save a stack or other channels as .npy")
        try:
            stored = page.asarray(maxworkers=1)
        except (ValueError, ImportError, AttributeError, NotImplementedError) as error:
            # Without that package tifffile unpacks only some kinds of compression.
            if "imagecodecs" in str(error):
                import_extra("imagecodecs", "tiff", f"reading {path}, a compressed TIFF with deep colour,")
            raise
        pixels = (np.moveaxis(stored, 0, -1) if page.axes == "SYX" else stored).astype(np.float64)
        if stored.dtype.kind in "iu":
            pixels /= 2 ** (page.bitspersample - (stored.dtype.kind == "i")) - 1
        if page.photometric == 0:
            pixels = 1 - pixels
        if page.extrasamples == (1,):  # The colours are already multiplied by alpha.
            pixels = pixels[..., :-1] + (1 - pixels[..., -1:])
        elif page.extrasamples == (0,):  # Not alpha.
            pixels = pixels[..., :-1]
        return _flatten(_upright(pixels, int(page.tags.valueof(ORIENTATION_TAG, 1))))


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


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
