import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from vsmodel.errors import ModelError
from vsmodel.io import read_data, write_array

DEEP = np.random.default_rng(0).integers(0, 65536, (5, 6, 3), dtype=np.uint16)
COLOUR = (DEEP >> 8).astype(np.uint8)
GREY = COLOUR[..., 0]


def png(width, height, depth, colour_type, scanlines):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = struct.pack(">2I5B", width, height, depth, colour_type, 0, 0, 0)
    chunks = chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(scanlines)) + chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + chunks


@pytest.mark.parametrize("name", ["a.png", "a.TIF"])
@pytest.mark.parametrize(
    ("image", "expected"),
    [
        (Image.fromarray(GREY), GREY / 255),
        (Image.fromarray(GREY).convert("P"), GREY / 255),
        (Image.fromarray(GREY).convert("LA"), GREY / 255),
        (Image.fromarray(GREY > 99), GREY > 99),
        (Image.fromarray(DEEP[..., 0]), DEEP[..., 0] / 65535),
        (Image.fromarray(COLOUR), COLOUR / 255),
        (Image.fromarray(COLOUR).convert("RGBA"), COLOUR / 255),
        (Image.fromarray(COLOUR).quantize(), COLOUR / 255),
        (Image.new("RGBA", (1, 1), (0, 0, 255, 51)), [[[0.8, 0.8, 1]]]),
    ],
)
def test_modes(tmp_path, name, image, expected):
    image.save(tmp_path / name)
    assert_allclose(read_data(tmp_path / name).values, np.asarray(expected, float), strict=True)


@pytest.mark.parametrize(("colour_type", "bands", "alpha"), [(2, 3, 0), (6, 3, 1), (4, 1, 1)])
def test_deep_png_keeps_all_16_bits(tmp_path, colour_type, bands, alpha):
    stored = np.dstack([DEEP[..., :bands], np.full((5, 6, alpha), 65535)]).astype(">u2")
    (tmp_path / "a.png").write_bytes(
        png(6, 5, 16, colour_type, b"".join(b"\0" + r.tobytes() for r in stored))
    )
    assert_array_equal(read_data(tmp_path / "a.png").values, DEEP[..., :bands].squeeze() / 65535)


@pytest.mark.parametrize(
    "stored", [DEEP, DEEP / 65535, DEEP[..., 0] / 65535, np.float32(DEEP[..., 0] / 65535)]
)
def test_deep_tiff(tmp_path, stored):
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb" if stored.ndim == 3 else "minisblack")
    assert_allclose(
        read_data(tmp_path / "a.tif").values, (DEEP if stored.ndim == 3 else DEEP[..., 0]) / 65535
    )


@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (3, 2), (6, -1), (8, 1)])
def test_rotation(tmp_path, orientation, turns):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(GREY).save(tmp_path / "a.jpg", exif=exif, quality=100)
    for name, stored in [("a.tif", COLOUR), ("deep.tif", DEEP)]:
        tifffile.imwrite(tmp_path / name, stored, extratags=[(274, "H", 1, orientation)])
        assert_allclose(read_data(tmp_path / name).values, np.rot90(COLOUR, turns) / 255, atol=0.01)
    assert_allclose(read_data(tmp_path / "a.jpg").values, np.rot90(GREY, turns) / 255, atol=0.02)


@pytest.mark.parametrize("side", [10_000, 100_000])
def test_bomb(tmp_path, side):
    (tmp_path / "a.png").write_bytes(png(side, side, 8, 2, b"\0" * 100))
    with pytest.raises(ModelError, match="too large"):
        read_data(tmp_path / "a.png")


def test_an_animation_is_not_cut_to_its_first_frame(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png", save_all=True, append_images=[Image.fromarray(~GREY)])
    with pytest.raises(ModelError, match="several frames"):
        read_data(tmp_path / "a.png")


def test_writing_clips_and_says_so(tmp_path):
    assert write_array(tmp_path / "a.png", "u", COLOUR / 255 + 1e-9) is None
    assert_array_equal(Image.open(tmp_path / "a.png"), COLOUR)
    assert "2 of the 3" in write_array(tmp_path / "a.png", "u", np.array([[-1, 0.2, 2]]))
    assert_array_equal(Image.open(tmp_path / "a.png"), [[0, 51, 255]])


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_turned_tiffs(tmp_path, orientation, dtype, compression):
    stored = np.arange(6, dtype=dtype).reshape(2, 3)
    Image.fromarray(stored).save(tmp_path / "a.tif", tiffinfo={274: orientation}, compression=compression)
    turns = [stored, stored[:, ::-1], stored[::-1, ::-1], stored[::-1]]
    turns += [stored.T, np.rot90(stored, -1), stored[::-1, ::-1].T, np.rot90(stored)]
    top = 1 if dtype == "f4" else np.iinfo(dtype).max
    np.testing.assert_allclose(read_data(tmp_path / "a.tif").values, turns[orientation - 1] / top)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("preview_first", [False, True])
def test_a_preview_page_is_no_second_frame(tmp_path, dtype, preview_first):
    picture = np.arange(72, dtype=dtype).reshape(4, 6, 3)
    pages = [(picture, 0), (picture[::2, ::2].astype("u1"), 1)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for page, kind in pages[:: -1 if preview_first else 1]:
            writer.write(page, photometric="rgb", subfiletype=kind)
    np.testing.assert_allclose(read_data(tmp_path / "a.tif").values, picture / np.iinfo(dtype).max)


def test_lzw_in_deep_colour(tmp_path):
    pytest.importorskip("imagecodecs")
    picture = 900 * np.arange(72, dtype="u2").reshape(4, 6, 3)
    tifffile.imwrite(path := tmp_path / "a.tif", picture, photometric="rgb", compression="lzw")
    np.testing.assert_allclose(read_data(path).values, picture / 65535)
    script = (
        "import sys, pathlib; sys.modules['imagecodecs'] = None; import vsmodel.io\n"
        "vsmodel.io.read_data(pathlib.Path(sys.argv[1]))"
    )
    error = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True).stderr
    assert 'pip install "tifffile[codecs]"' in error and "damaged" not in error


@pytest.mark.parametrize("channels", [1, 3])
def test_a_transparent_colour_in_a_deep_png(tmp_path, channels):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    levels = np.array([[300, 301, 44], [300, 0, 300]], ">u2")[..., None].repeat(channels, 2).astype(">u2")
    levels[1, 2, -1] = 7
    header = struct.pack(">IIBBBBB", 3, 2, 16, channels - 1, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in levels))
    parts = [(b"IHDR", header), (b"tRNS", levels[0, 0].tobytes()), (b"IDAT", rows), (b"IEND", b"")]
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*part) for part in parts))
    expected = levels / 65535
    expected[:, 0] = 1
    np.testing.assert_allclose(read_data(tmp_path / "a.png").values, expected.squeeze())
