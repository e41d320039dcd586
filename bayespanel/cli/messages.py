"""Errors, warnings and progress, which go to standard error."""

import re
import sys

# The library's messages name arguments, of which these have a flag of the same name.
_ARGUMENTS = re.compile(
    r"(?<![\w(])(spacing|wide|sheet|header|encoding|sep|decimal|dayfirst|missing|text|numeric"
    r"|categories|family|errors|initial|selection|absent|cluster|working)="
)


def say(message: object) -> None:
    if isinstance(message, OSError) and message.filename and message.strerror:
        message = f"{message.filename}: {message.strerror}"
    flags = [f"--{name}" for name in dict.fromkeys(_ARGUMENTS.findall(str(message)))]
    hint = f" (On the command line: {', '.join(flags)}.)" if flags else ""
    print(f"bayespanel: {message}{hint}", file=sys.stderr, flush=True)
