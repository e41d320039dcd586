"""Writing a file so that an earlier file of that name survives any failure."""

import os
import stat
import tempfile
import uuid
from contextlib import suppress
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
    write_bytes(path, text.encode("utf-8"))


def write_bytes(path: FilePath, content: bytes | memoryview) -> None:
    """A file that is replaced keeps its permissions, and nobody else can ever read more of it."""
    target = writable(path)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        earlier = target.stat() if target.exists() else None
        mode = 0o666 if earlier is None else 0o600
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            # A network drive or a quota may report a full disk only now.
            os.fsync(file.fileno())
        if earlier is not None:
            _give_permissions(partial, earlier)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _give_permissions(path: Path, earlier: os.stat_result) -> None:
    mode = stat.S_IMODE(earlier.st_mode)
    if path.stat().st_gid != earlier.st_gid:
        try:
            os.chown(path, -1, earlier.st_gid)
        except OSError:
            # What was granted to that group is not meant for this one.
            mode &= ~stat.S_IRWXG
    path.chmod(mode)


def require_writable_folder(folder: Path) -> None:
    """Make it if need be, and try a file in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(b"?")
    except OSError as error:
        raise BayespanelError(
            f"Cannot write to the folder {str(folder)!r}: {error.strerror}. Choose another."
        ) from None
