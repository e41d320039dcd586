"""A study's finished replications on disk: a line of JSON for its settings, then one for each."""

import json
import os
from pathlib import Path
from typing import Any

from bayespanel.display.files import FilePath, writable, write_text
from bayespanel.exceptions import BayespanelError

FORMAT_VERSION = 1
_VERSION = "bayespanel_study"


class Checkpoint:
    """`settings` and `finished` are those of an earlier run, if there was one."""

    def __init__(self, path: FilePath) -> None:
        self._path: Path = writable(path)
        self.settings: dict[str, Any] | None = None
        self.finished: dict[int, dict[str, Any]] = {}
        self._whole = content = self._path.read_bytes() if self._path.exists() else b""
        if not content:
            return
        # A run that was killed may have left half a line.
        self._whole = content[: content.rfind(b"\n") + 1]
        try:
            settings, *records = map(json.loads, self._whole.splitlines())
            self.settings = settings
            version = int(settings.pop(_VERSION))
            self.finished = {record.pop("replication"): record for record in records}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise BayespanelError(
                f"{str(path)!r} exists, and is not a study's checkpoint or is damaged. It is "
                "unchanged: choose another name."
            ) from None
        if version > FORMAT_VERSION:
            raise BayespanelError(f"{str(path)!r} is from a later release. Upgrade bayespanel.")

    def begin(self, settings: dict[str, Any]) -> None:
        if self.settings is None:
            write_text(self._path, json.dumps({_VERSION: FORMAT_VERSION, **settings}) + "\n")
        elif differing := [name for name in settings if settings[name] != self.settings.get(name)]:
            raise BayespanelError(
                f"{str(self._path)!r} belongs to a study with another {' and '.join(differing)}. "
                "Choose another checkpoint, or delete that one to start again."
            )
        else:
            os.truncate(self._path, len(self._whole))

    def add(self, replication: int, record: dict[str, Any]) -> None:
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write(json.dumps({"replication": replication, **record}) + "\n")
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(self._path)) from None
