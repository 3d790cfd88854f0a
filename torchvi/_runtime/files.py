"""Writes files so that a failure loses nothing."""

import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path


@dataclass(frozen=True)
class FileSettings:
    # Seconds between the attempts on a file that is held. A virus scanner or a script that polls
    # lets go within these, and a spreadsheet does not let go at all.
    pauses: tuple[float, ...] = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7)


SETTINGS = FileSettings()


def patiently(change: Callable[[], object]) -> None:
    """Windows refuses to change a file that another program has open, so try a few times."""
    for pause in SETTINGS.pauses:
        try:
            change()
        except PermissionError:
            time.sleep(pause)
        else:
            return
    change()


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """A crash, a full disk or a reader that holds the file leaves it as it was."""
    path = Path(path)
    partial = path.with_name(f"{path.name}.partial")
    is_complete = False
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        is_complete = True
        patiently(lambda: partial.replace(path))
    except OSError as error:
        if is_complete and isinstance(error, PermissionError):
            raise PermissionError(
                error.errno,
                f"cannot replace {path}: {error.strerror}. If another program has it open, close "
                f"it there. Earlier data is intact, and the new data is in {partial}.",
            ) from None
        with suppress(OSError):
            partial.unlink()
        raise write_error(path, error) from None


def run_folders(root: Path) -> tuple[Path, Path]:
    """The latest run's and the next one's. The first is `root`, and then come run-2, run-3, ..."""
    found = (re.fullmatch(r"run-(\d+)", path.name) for path in root.glob("run-*"))
    last = max((int(match[1]) for match in found if match), default=1)
    latest = root if last == 1 else root / f"run-{last}"
    return latest, root / f"run-{last + 1}"


def write_error(path: Path, error: OSError) -> OSError:
    return OSError(error.errno, f"cannot write {path}: {error.strerror}. Earlier data is intact.")
