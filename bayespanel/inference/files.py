"""Writing text so that an earlier file of that name survives any failure."""

import os
import uuid
from pathlib import Path

from bayespanel.exceptions import BayespanelError

type FilePath = str | os.PathLike[str]


def writable(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise BayespanelError(f"path must be a file's name, not a {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise BayespanelError(f"Cannot write {str(path)!r}: it is a folder. Add a file's name.")
    if not target.parent.is_dir():
        raise BayespanelError(f"Cannot write {str(path)!r}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise BayespanelError(f"Cannot write {str(path)!r}: it is not an ordinary file.")
    return target


def write_text(path: FilePath, text: str) -> None:
    target = writable(path)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_text(text, encoding="utf-8", newline="")
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)
