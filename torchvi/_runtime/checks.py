"""Argument checks whose errors quote the bad value."""

import math
import operator
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a plain positive float; `zero` admits 0."""
    try:
        if isinstance(value, str | bool):
            raise TypeError
        plain = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(plain) or plain < 0 or (plain == 0 and not zero):
        kind = "non-negative" if zero else "positive"
        raise ValueError(f"{name} must be {kind} and finite, got {value!r}")
    return plain


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as a plain int. Whole floats such as 1e6 are accepted."""
    try:
        if isinstance(value, bool):
            raise TypeError
        whole = isinstance(value, float) and value.is_integer()
        plain = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if plain < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return plain


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not among `known`, and suggest the nearest."""
    names = list(known)
    nearest = get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    shown = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    return f"there is no {kind} {name!r}; the choices are {shown or 'none'}.{hint}"


def printable(text: str) -> str:
    """With escapes for what would move a terminal's cursor, or break a line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
