"""From the bytes of a text file to its characters."""

import codecs
import re

from bayespanel.exceptions import BayespanelError

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What other code pages turn into when read as Western: runs of accents, or symbols within words.
_SYMBOL = "[\xa1-\xa9\xab\xac\xaf\xb1\xb6\xb8-\xb9\xbb-\xbf\xd7\xf7\xb3\u0192\u02c6\u2020\u2021]"
_NOT_WESTERN = re.compile(f"\ufffd|[\xc0-\xff]{{4}}|[^\\W\\d]{_SYMBOL}+[^\\W\\d]|[^\0-\x7f]{{5}}")
_REMEDY = (
    "Pass encoding=, such as 'cp1252' (Western), 'cp1250' (Central European), 'cp1251' "
    "(Cyrillic), 'mac_roman', 'gbk' or 'shift_jis', or save the file as UTF-8."
)


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None and (encoding := _marked(raw)):
        notes.append(f"Encoding: {encoding.upper()}, as the file's first bytes show.")
    try:
        _refuse_binary(raw[:4096].decode(encoding or "latin-1", "replace"))
        return raw.decode(encoding or "utf-8").removeprefix("\ufeff")
    except (LookupError, TypeError):
        raise BayespanelError(f"Unknown encoding {encoding!r}. {_REMEDY}") from None
    except UnicodeDecodeError as error:
        text = raw.decode(encoding or "utf-8", "replace")
        place = _place(text, len(raw[: error.start].decode(encoding or "utf-8", "replace")))
    if encoding:
        raise BayespanelError(f"The file is not valid {encoding}: see {place}. {_REMEDY}")
    if len(re.findall("[^\0-\x7f\ufffd]", text)) >= text.count("\ufffd"):
        raise BayespanelError(
            f"The file is UTF-8 except for a character in another encoding: see {place}. "
            "Retype it, or pass encoding= if the whole file is in another."
        )
    text = raw.decode("cp1252", "replace")
    if odd := _NOT_WESTERN.search(text):
        raise BayespanelError(
            "The file is not UTF-8, and does not say what its encoding is. Read as Western text, "
            f"it has {_place(text, odd.start())}. {_REMEDY}"
        )
    first = re.search("[^\0-\x7f]", text)
    assert first
    notes.append(
        f"Encoding: not UTF-8, so read as cp1252, which gives {_place(text, first.start())}. "
        "If that is misspelt, pass encoding=."
    )
    return text


def _refuse_binary(start: str) -> None:
    # Some programs pad a text file with zeros.
    controls = re.findall("[\x00-\x08\x0e-\x19\x1b]", start.rstrip("\x00") or start)
    if len(controls) > 0.02 * len(start) and (len(set(controls)) > 2 or not start.strip("\x00")):
        raise BayespanelError(
            "The file is not text, nor in a format that can be read: Stata, SPSS, SAS, R, Excel, "
            "Parquet or Feather. If it is one of those, it is damaged. Otherwise save it as CSV."
        )


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for half, encoding in (raw[1:200:2], "utf-16-le"), (raw[:200:2], "utf-16-be"):
        if 2 * half.count(0) > len(half):
            return encoding
    return None


def _place(text: str, at: int) -> str:
    before, after = (
        re.split(r"[,;\t|\r\n]", part) for part in (text[max(at - 30, 0) : at], text[at : at + 30])
    )
    line = 1 + (text.count("\n", 0, at) or text.count("\r", 0, at))
    return f"{before[-1] + after[0]!r} on line {line}"
