"""Taking a file out of gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath

from bayespanel.exceptions import BayespanelError, listing

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}
_DATA = r".*\.(?:csv|tsv|tab|dta|z?sav|xlsx?|ods|parquet|feather|arrow|sas7bdat|xpt|rds|rda|rdata)"
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_MOST_LAYERS = 3


def unpacked(raw: bytes, name: str, notes: list[str]) -> tuple[bytes, str]:
    """The bytes and the name of the file inside, or those given if nothing is packed."""
    try:
        for _ in range(_MOST_LAYERS):
            if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                raw, name = _from_zip(raw, name, notes)
            for signature, decompress in _COMPRESSIONS.items():
                if re.match(signature, raw):
                    raw = decompress(raw)
    except BayespanelError:
        raise
    except _DAMAGE:
        raise BayespanelError(
            f"Cannot read {name!r}: it is damaged or cut short. Copy or save it again."
        ) from None
    except RuntimeError:
        raise BayespanelError(
            f"Cannot read {name!r}: it has a password, or an unusual compression. Unpack it first."
        ) from None
    return raw, re.sub(r"(?i)\.(?:gz|bz2|xz)$", "", name)


def _from_zip(raw: bytes, name: str, notes: list[str]) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return raw, name
        # macOS adds a hidden twin of every file.
        files = [
            member
            for member in archive.namelist()
            if not member.endswith("/") and not PurePosixPath(member).name.startswith(".")
        ]
        tables = [member for member in files if re.match(_DATA, member.lower())] or files
        if len(tables) != 1:
            held = listing(map(repr, tables), 12) or "no file"
            raise BayespanelError(
                f"The archive {name!r} holds {held}. Unpack it, and read the file with the panel."
            )
        notes.append(f"Read {tables[0]!r} from the archive.")
        return archive.read(tables[0]), tables[0]
