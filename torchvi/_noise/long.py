"""A long table, with a row for each day and hour, as arrays of days × hours."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._runtime.checks import unknown
from .aligning import aligned_columns
from .gaps import lacking_hours
from .identifiers import unmerged
from .table import Table

_CLOCK = re.compile(
    r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]\.?m\.?)?"
    r" ?(Z|[A-Z]{3,4})? ?([+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}([-./])\w{1,9}\1\d{1,4}|.*[^\W\d]{3}.*\d{4},?|\d{8}")
_YEAR_FIRST = re.compile(r"(\d{4})[-./](\d\d?)[-./](\d\d?)")
_DAY_FIRST = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{2,4})")
_SLASHED = re.compile(r"(\d\d?)[-/](\d\d?)[-/](\d{2,4})")
_CLOCK_CHANGE = "If the clocks changed that day, give the times in UTC or in standard time"
Key = tuple[str, ...]


def frame_as_table(frame: Any, columns: Sequence[str] | None, keys: Sequence[str]) -> Table:
    """From a data frame, whose index counts as columns unless it is plain numbers, or a dict."""
    index = getattr(frame, "index", None)
    if index is not None and (any(index.names) or index.dtype.kind not in "iu"):
        frame = frame.reset_index(allow_duplicates=True)
        frame = frame.loc[:, ~frame.columns.duplicated(keep="last")]
    names = list(getattr(frame, "columns", frame))
    for name in {*(columns or ()), *keys} - {*names}:
        raise ValueError(unknown("column", name, map(str, names)))
    if isinstance(frame, Mapping):
        frame = aligned_columns(dict(frame))[0]
    numbers = {}
    labels = {}
    for name in names:
        values = np.asarray(frame[name])
        if name not in keys and (
            values.dtype.kind in "biuf" if columns is None else name in columns
        ):
            numbers[name] = unmerged(name, values.astype(np.float64), values)
            for row in np.flatnonzero(~np.isfinite(numbers[name]))[:1]:
                raise ValueError(f"row {row}, column {name!r}: the value is missing or not finite")
        else:
            labels[name] = [
                str(value) for value in (frame[name] if values.dtype.kind == "O" else values)
            ]
    lengths = {*map(len, numbers.values()), *map(len, labels.values())}
    if not numbers or len(lengths) != 1 or 0 in lengths:
        raise ValueError("the table needs columns of one length, with numbers in at least one")
    return Table(numbers, labels, range(lengths.pop()))


def _clock(text: str) -> tuple[str, str] | None:
    """What stands before a time of day, and that time as hh:mm, with its seconds if it has any."""
    if not (found := _CLOCK.search(text[:100])):
        return None
    hour = int(found[1]) if not found[4] else int(found[1]) % 12 + 12 * (found[4][0] in "pP")
    seconds = f":{found[3]}" if int(found[3] or 0) else ""
    return text[: found.start()].rstrip("T ,"), f"{hour:02d}:{found[2]}{seconds}"


def _stamp(text: str) -> tuple[str, str] | None:
    """Spreadsheets leave the time out at midnight."""
    day, time = _clock(text.strip()) or (text.strip(), "00:00")
    return (day, time) if _DATE.fullmatch(day[:100]) else None


def stamps(table: Table, name: str | None) -> tuple[list[Key], list[str]]:
    """The days and the times of day, from the column `name` or from the only one of timestamps."""
    if name is None:
        timed = [n for n, v in table.labels.items() if _stamp(v[0]) and any(map(_clock, v[:50]))]
        if len(timed) != 1:
            raise ValueError(
                "say which columns hold the day and the hour, with day= and hour=, or which holds "
                f"timestamps, with time=; the columns are {[*table.labels, *table.numbers][:20]}"
            )
        (name,) = timed
    days = list[Key]()
    hours = list[str]()
    for row, text in zip(table.rows, table.labels[name], strict=True):
        if (found := _stamp(text)) is None:
            raise ValueError(f"row {row}, column {name!r}: {text[:60]!r} is not a date with a time")
        days.append((found[0],))
        hours.append(found[1])
    return days, hours


def keys_of(table: Table, name: str) -> list[str]:
    """Spelt alike where they mean the same, as 01, 1 and 1.0 do."""

    def plain(text: str) -> str:
        text = " ".join(text.split())
        if whole := re.fullmatch(r"(\d{1,18})([.,]0+)?", text):
            return str(int(whole[1]))
        before, time = _clock(text) or (text, "")
        return time if not before else before if time == "00:00" else text

    spelt = {text: plain(text) for text in set(table.labels[name])}
    keys = [spelt[text] for text in table.labels[name]]
    for row, key in zip(table.rows, keys, strict=True):
        if key.lower() in ("", "nan", "nat", "none", "<na>"):
            raise ValueError(f"row {row}, column {name!r}: the cell is empty; fill it in every row")
    return keys


def _ranks(values: Sequence[str]) -> dict[str, Any] | None:
    """The order of numbers, times and dates that can be read in one way only."""
    try:
        return {value: float(value.replace(",", ".")) for value in values}
    except ValueError:
        pass
    if all(_CLOCK.fullmatch(value) for value in values):
        return {value: value for value in values}
    forms = (
        (_YEAR_FIRST, (1, 2, 3)),
        (_DAY_FIRST, (3, 2, 1)),
        (_SLASHED, (3, 2, 1)),
        (_SLASHED, (3, 1, 2)),
    )
    readings = []
    for pattern, order in forms:
        dates = {v: tuple(map(int, m.group(*order))) for v in values if (m := pattern.fullmatch(v))}
        if len(dates) == len(values) and all(month <= 12 for _, month, _ in dates.values()):
            readings.append(dates)
    orders = {tuple(sorted(values, key=dates.__getitem__)) for dates in readings}
    return readings[0] if len(orders) == 1 else None


def _ordered(keys: list[Key]) -> list[Key]:
    """By their values if each part has an order, and else as they first appear."""
    distinct = list(dict.fromkeys(keys))
    ranks = [_ranks(list(set(part))) for part in zip(*distinct, strict=True)]
    if any(rank is None for rank in ranks):
        return distinct
    return sorted(
        distinct, key=lambda key: [r[part] for r, part in zip(ranks, key, strict=True) if r]
    )


def places(table: Table, days: list[Key], hours: list[str]) -> tuple[np.ndarray, list[str]]:
    """The row of each day and hour, and the days' labels."""
    seen: dict[tuple[Key, str], int] = {}
    for at, pair in enumerate(zip(days, hours, strict=True)):
        if (first := seen.setdefault(pair, at)) != at:
            raise ValueError(
                f"day {'-'.join(pair[0])} has hour {pair[1]} twice, in rows {table.rows[first]} "
                f"and {table.rows[at]}. {_CLOCK_CHANGE}; if the rows are of different places, "
                "pivot those into columns"
            )
    ordered = _ordered(days)
    counts = Counter(hours)
    times = [key[0] for key in _ordered([(hour,) for hour in counts])]
    for (day, hour), at in seen.items() if len(seen) < len(ordered) * len(times) else ():
        if 2 * counts[hour] < len(ordered):
            raise ValueError(
                f"day {'-'.join(day)} has hour {hour} in row {table.rows[at]}, which most days "
                f"lack. {_CLOCK_CHANGE}"
            )
    for day in ordered if len(seen) < len(ordered) * len(times) else ():
        if missing := [hour for hour in times if (day, hour) not in seen]:
            raise ValueError(f"day {'-'.join(day)} lacks hour {_some(missing)}. {_CLOCK_CHANGE}")
    if missing := lacking_hours(times):
        raise ValueError(
            f"every day lacks hour {_some(missing)}. {_CLOCK_CHANGE}; if the gap is meant, number "
            "the hours 0, 1, 2, ... in a column of their own"
        )
    index = np.array([[seen[day, hour] for hour in times] for day in ordered])
    return index, ["-".join(day) for day in ordered]


def _some(hours: list[str]) -> str:
    return ", ".join(hours[:5]) + f" and {len(hours) - 5} more" * (len(hours) > 5)


def daily(values: np.ndarray, name: str, labels: list[str]) -> np.ndarray:
    for day in np.flatnonzero((values != values[:, :1]).any(1))[:1]:
        raise ValueError(
            f"the weight {name!r} must be the same in all the rows of day {labels[day]}"
        )
    return values[:, 0]
