"""Text that any console can print."""

import sys


def plain_arrows(text: str) -> str:
    """The arrow in labels such as "0 → 1" is the one sign of ours that Western code pages lack."""
    return text.replace("→", "->")


def printable(text: str) -> str:
    """With escapes for the letters that standard output's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return plain_arrows(text).encode(encoding, "backslashreplace").decode(encoding)
