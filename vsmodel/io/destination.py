"""Where output may go, and writing it there all at once or not at all."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vsmodel.errors import fault, import_extra
from vsmodel.io.files import HDF5_SUFFIXES, IMAGE_SUFFIXES, TIFF_SUFFIXES

RESULT_SUFFIXES = (".npz", ".mat", ".json", ".csv", ".tsv")
ONE_ARRAY_SUFFIXES = (".npy", ".cfl", *HDF5_SUFFIXES, *IMAGE_SUFFIXES)
ARRAY_SUFFIXES = (*RESULT_SUFFIXES, *ONE_ARRAY_SUFFIXES)
MAX_JPEG_SIDE = 65_500


def check_destination(path: Path, inputs: Iterable[Path], shape: tuple[int, ...] | None = None) -> None:
    """Refuse before a solve what would fail after it. Without `shape`, a whole result is to be written."""
    check_unclaimed(path, inputs)
    check_format(path, shape)


def check_unclaimed(path: Path, inputs: Iterable[Path]) -> None:
    """That the file can be written, and is none of the inputs."""
    check_writable(path)
    for source in inputs:
        with suppress(OSError):
            if os.path.samefile(path, source):
                alias = "" if path == source else f" ({source})"
                raise fault(
                    f"{path} is an input of this run{alias}, and would be overwritten", "choose another name"
                )


def check_format(path: Path, shape: tuple[int, ...] | None) -> None:
    suffix = path.suffix.lower()
    if suffix in HDF5_SUFFIXES and shape is not None:
        import_extra("h5py", "hdf5", f"writing {path}")
    if suffix not in ARRAY_SUFFIXES:
        formats = ", ".join(RESULT_SUFFIXES if shape is None else ARRAY_SUFFIXES)
        raise fault(f"cannot tell how to write {path} from its extension", f"use one of {formats}")
    if shape is None:
        if suffix not in RESULT_SUFFIXES:
            raise fault(
                f"{path} can hold one array, not a whole result",
                f"use one of {', '.join(RESULT_SUFFIXES)}, or save one variable with --save NAME={path}",
            )
    elif suffix in (".csv", ".tsv") and len(shape) > 2:
        raise fault(f"{path} is a table, and cannot hold an array of shape {shape}", "use .npy or .mat")
    elif suffix in IMAGE_SUFFIXES:
        if len(shape) < 2 or (is_volume(shape) and suffix not in TIFF_SUFFIXES) or 0 in shape:
            raise fault(
                f"{path} is an image, and cannot hold an array of shape {shape}",
                "an image is (height, width) or (height, width, 3); use .tif for a volume, or .npy",
            )
        if suffix in (".jpg", ".jpeg") and max(shape) > MAX_JPEG_SIDE:
            raise fault(f"{path} cannot hold shape {shape}: a JPEG's side is at most 65,500", "use .png")


def is_volume(shape: tuple[int, ...]) -> bool:
    return tuple(shape[2:]) not in ((), (1,), (3,))


def check_picture(path: Path, name: str, shape: tuple[int, ...], is_complex: bool, as_floats: bool) -> None:
    """That an image file can hold such values."""
    suffix = path.suffix.lower()
    if suffix not in IMAGE_SUFFIXES:
        return
    if is_complex:
        hint = f"save `report magnitude = abs({name})` as the picture, or use .npy, .mat, .h5 or .cfl"
        raise fault(f"{path} is an image, and cannot hold `{name}`, which is complex", hint)
    if as_floats and suffix not in TIFF_SUFFIXES:
        raise fault(f"{path} cannot hold floats", "use .tif with --depth float")
    if suffix in TIFF_SUFFIXES and (as_floats or is_volume(shape)):
        import_extra("tifffile", "tiff", f"writing {path} as floats")


def check_writable(path: Path) -> Path:
    """Returns the file that a symbolic link leads to, so that the link survives."""
    try:
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise fault(f"{path} is a folder", "name a file in it")
        if not target.parent.is_dir():
            raise fault(f"cannot write {path}: its folder does not exist", f"create {target.parent} first")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise fault(f"cannot write {path}: its folder is not writable")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise fault(f"cannot write {path}: it is read-only, or not an ordinary file")
    except (OSError, ValueError) as error:
        raise fault(f"cannot write {path}: {getattr(error, 'strerror', None) or error}") from None
    return target


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same extension, which replaces `path` if the block succeeds."""
    target = check_writable(path)
    temporary = target.with_name(f".vsmodel-{os.urandom(8).hex()}{path.suffix}")
    try:
        temporary.touch(exist_ok=False)
        if target.exists():
            with suppress(OSError):
                shutil.copymode(target, temporary)
        yield temporary
        with open(temporary, "r+b") as stream:
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise fault(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()
