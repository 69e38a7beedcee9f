"""Write a file whole or not at all, lock one, and read text however it was saved."""

from __future__ import annotations

import codecs
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ocfish.errors import ModelError

PathLike = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LOCKED_BYTE = 2**31 - 2
"""Windows lets nobody else read what is locked, so the lock is on a byte far past the end of the file."""


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not str(path):
        raise ModelError(f"Expected the path of a file, not {path!r}.")
    return Path(os.path.expanduser(path))


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` once the block has ended well. Missing folders are made."""
    given = as_path(path)
    try:
        if given.exists() and not given.is_file():  # a pipe or a device must not be renamed over
            with given.open("wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(given))
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.part")
        try:
            with draft.open("xb") as stream:
                with suppress(OSError):
                    draft.chmod(stat.S_IMODE(target.stat().st_mode))
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ModelError(f"Cannot write {given}: {error.strerror or error}.") from None


def write_text(path: PathLike, text: str) -> None:
    """Replace `path` with `text` in UTF-8."""
    with replacing(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


def lock(file: BinaryIO) -> bool:
    """Take the file for this process, until `unlock` or its end. False if another has taken it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            _lock_byte(file, msvcrt.locking, msvcrt.LK_NBLCK)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # some network file systems have no locks
    return True


def unlock(file: BinaryIO) -> None:
    """Call it before closing a locked file. Closing alone frees it at once everywhere but on Windows."""
    if sys.platform == "win32":
        import msvcrt

        with suppress(OSError):
            _lock_byte(file, msvcrt.locking, msvcrt.LK_UNLCK)


def _lock_byte(file: BinaryIO, locking: Callable[[int, int, int], None], mode: int) -> None:
    """Windows locks from the position of the descriptor, which a buffered file expects to find unchanged."""
    position = os.lseek(file.fileno(), 0, os.SEEK_CUR)
    os.lseek(file.fileno(), _LOCKED_BYTE, os.SEEK_SET)
    try:
        locking(file.fileno(), mode, 1)
    finally:
        os.lseek(file.fileno(), position, os.SEEK_SET)


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The content of a file, which is refused if it is longer than `limit` bytes."""
    source, data = as_path(path), bytearray()
    try:
        with source.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size  # 0 for a pipe, so count while reading too
            while size <= limit and (chunk := stream.read(1 << 20)):
                data += chunk
                size = max(size, len(data))
    except OSError as error:
        lost = isinstance(error, FileNotFoundError) and not os.path.isabs(source)
        where = f" The working folder is {os.getcwd()}." if lost else ""
        raise ModelError(f"Cannot read {source}: {error.strerror or error}.{where}") from None
    if size > limit:
        raise ModelError(f"Cannot read {source}: it is larger than the limit of {limit:,} bytes.")
    return bytes(data)


def marked_encoding(data: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero byte of an ASCII character in UTF-16."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0))


def read_text(path: PathLike, limit: int) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32. A code page is not guessed."""
    data = read_bytes(path, limit)
    try:
        return data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        raise ModelError(
            f"Cannot read {path}: byte {error.start:,} is not {error.encoding.upper()} text. "
            "The file is cut short, is not text, or needs saving as UTF-8."
        ) from None
