"""An exception as a short message that points into the user's own code."""

import sysconfig
import traceback
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = [
    _PACKAGE,
    _PACKAGE.parent / "problems",
    *(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")),
]


def _is_users(filename: str) -> bool:
    path = Path(filename).resolve()
    installed = "site-packages" in path.parts or any(map(path.is_relative_to, _LIBRARIES))
    return path.is_file() and not installed


def explain(error: BaseException) -> str:
    if isinstance(error, SyntaxError):
        return f"{error.filename}:{error.lineno}: {type(error).__name__}: {error.msg}"
    frames = [
        frame
        for link in (error, error.__cause__)
        if link is not None
        for frame in traceback.extract_tb(link.__traceback__)
        if _is_users(frame.filename)
    ]
    text = error.strerror if isinstance(error, OSError) and not error.filename else None
    if isinstance(error, MemoryError) and not str(error):
        text = "the command ran out of memory"
    text = " ".join([text or str(error), *getattr(error, "__notes__", [])])
    if not isinstance(error, ValueError | OSError | RuntimeError) or not text:
        text = f"{type(error).__name__}: {text}"
    if not frames:
        return text
    return f"{frames[-1].filename}:{frames[-1].lineno}: {text}\n    {frames[-1].line}"
