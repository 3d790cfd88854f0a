"""The folder of a run, which one process holds at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from filelock import FileLock, Timeout

from .._runtime.files import run_folders, write_error
from .._solve.storage import RESULT

CHECKPOINT = "checkpoint.pt"


def _holds_run(folder: Path) -> bool:
    named = any((folder / name).exists() for name in (CHECKPOINT, RESULT, "table.csv"))
    return named or any(folder.glob("events.out.tfevents.*"))


@contextmanager
def claim(logdir: str | PathLike[str], *, resume: bool) -> Iterator[Path]:
    """The first run lives in `logdir` and later ones in run-2, run-3, ... below it.

    To resume is to take the latest, unless it holds a run without a checkpoint.
    """
    root = Path(logdir)
    lock = FileLock(root / ".lock", timeout=0)
    try:
        root.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise RuntimeError(
            f"another process is running in {root}; wait for it to end, or choose another logdir"
        ) from None
    except OSError as error:
        raise write_error(root, error) from None
    try:
        folder, following = run_folders(root)
        if _holds_run(folder) and not (resume and (folder / CHECKPOINT).exists()):
            folder = following
        folder.mkdir(exist_ok=True)
        yield folder
    finally:
        lock.release()
