"""The folder that `fit` writes to."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import bayespanel as bp
from bayespanel.cli.arguments import FORMATS, METHODS
from bayespanel.cli.messages import say
from bayespanel.display.files import require_writable_folder, writable
from bayespanel.exceptions import BayespanelError
from bayespanel.inference.results import archive
from bayespanel.inference.results.result import Result

# The settings that results of one model may differ in.
_INCIDENTAL = ("priors", "integration")


class Output:
    """Each result is saved as it comes, and then survives whatever follows."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        self._folder = options.out
        self.report = self._folder / "report.html"
        self._tables = {name: self._folder / f"estimates.{end}" for end, name in FORMATS.items()}
        require_writable_folder(self._folder)
        for path in self.report, *self._tables.values(), *map(self._saved, options.method):
            writable(path)

    def _saved(self, method: str) -> Path:
        return Path(self._folder / f"{method}.nc")

    def keep(self, method: str, results: dict[str, Result]) -> None:
        path = self._saved(method)
        with_data = not self._options.no_data
        results[METHODS[method]].save(path, data=with_data)
        if len(results) == 1:
            self._clear_earlier_run(method)
        if with_data:
            say(f"wrote {path}, which holds the data's rows; --no-data leaves them out")
        else:
            say(f"wrote {path}, without the data")
        table = bp.table(results, stars=self._options.stars)
        for name, target in self._tables.items():
            getattr(table, f"to_{name}")(target)
        say(f"wrote {self._folder / 'estimates'}.{{{','.join(FORMATS)}}}")

    def _clear_earlier_run(self, method: str) -> None:
        """Its tables and report go. Its results are set aside, unless they are of this model."""
        for path in self.report, *self._tables.values():
            # Emptied rather than removed, a file keeps its permissions.
            if path.exists():
                path.write_bytes(b"")
        others = [self._saved(other) for other in METHODS if other != method]
        if not (others := [path for path in others if path.is_file()]):
            return
        latest = archive.read(self._saved(method))
        for path in (path for path in others if not _is_of_same_model(path, latest)):
            target = self._folder / "earlier" / path.name
            target.parent.mkdir(exist_ok=True)
            count = 1
            while target.exists():
                count += 1
                target = target.with_name(f"{path.stem}-{count}.nc")
            path.rename(target)
            say(f"moved {path}, which is from an earlier run, to {target}")

    def warn_of_data_left(self) -> None:
        """Under --no-data, the user may well hand the whole folder on."""
        for path in sorted(self._folder.glob("earlier/*.nc")) if self._options.no_data else []:
            with suppress(BayespanelError):
                if archive.WITHOUT_DATA not in archive.read(path).description:
                    say(f"warning: {path}, from an earlier run, holds the data's rows.")

    def remove_empty(self) -> None:
        """What an earlier run wrote, and this one did not get to."""
        for path in self.report, *self._tables.values():
            if path.is_file() and not path.stat().st_size:
                path.unlink()


def _is_of_same_model(path: Path, latest: archive.Archive) -> bool:
    try:
        earlier = archive.read(path)
    except BayespanelError:
        return False
    if any(archive.WITHOUT_DATA in own.description for own in (earlier, latest)):
        return False
    one, other = (
        {
            name: value
            for name, value in own.description["arguments"].items()
            if name not in _INCIDENTAL
        }
        for own in (earlier, latest)
    )
    same_keys = earlier.description["panel"] == latest.description["panel"]
    return one == other and same_keys and earlier.data.equals(latest.data)
