"""What is slow to build from a source, kept on disk: compiled kernels, and the parser's tables.

Numba takes no lock, numbers the files of a function as it goes, and unpickles whatever it finds. So each
product gets a folder of its own, which is filled in private, published by one rename, never written again,
and checked before it is read.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

CHECKSUM = "checksum"
Built = TypeVar("Built")


def cache_folder() -> Path:
    if chosen := os.environ.get("VSMODEL_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vsmodel"


def built(name: str, key: str, source: str, build: Callable[[Path | None], Built]) -> Built:
    """`build` takes the source's file, called `name`, to cache beside; or None if no place is safe."""
    # Whatever goes wrong with the cache only costs time. A real fault is raised again without it.
    with suppress(Exception):
        root = cache_folder().resolve()
        root.mkdir(parents=True, exist_ok=True, mode=0o700)
        if _is_private(root) and not any(map(_is_open_to_all, root.parents)):
            return _through(root / f"{Path(name).stem}_{digest(key + source)}", name, source, build)
    return build(None)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _through(folder: Path, name: str, source: str, build: Callable[[Path | None], Built]) -> Built:
    if folder.exists():
        with suppress(Exception):
            if _is_private(folder) and (folder / CHECKSUM).read_text() == _checksum(folder):
                return build(folder / name)
        shutil.rmtree(folder, ignore_errors=True)
    draft = Path(tempfile.mkdtemp(prefix="draft_", dir=folder.parent))
    try:
        (draft / name).write_text(source, encoding="utf-8")
        # Older Numbas tell by the file's time whether it has changed, and a copy of the cache keeps that.
        os.utime(draft / name, (1e9, 1e9))
        outcome = build(draft / name)
        # The rename fails if another process was quicker.
        with suppress(OSError):
            (draft / CHECKSUM).write_text(_checksum(draft))
            draft.rename(folder)
        return outcome
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _checksum(folder: Path) -> str:
    """Damaged machine code would crash the process, and not raise."""
    total = hashlib.sha256()
    for file in sorted(folder.rglob("*.*")):
        total.update(file.name.encode() + file.read_bytes())
    return total.hexdigest()


def _is_private(folder: Path) -> bool:
    """Whether only this user can put files into it. On Windows the profile's access list sees to that."""
    if sys.platform == "win32":
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_open_to_all(folder: Path) -> bool:
    """Whether anyone may replace what it holds, which the sticky bit forbids."""
    mode = folder.stat().st_mode
    return sys.platform != "win32" and bool(mode & stat.S_IWOTH) and not mode & stat.S_ISVTX
