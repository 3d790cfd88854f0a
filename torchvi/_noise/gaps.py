"""Finds the hours that all the days of a long table lack, from the step of the others."""

import re
import warnings
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class GapSettings:
    # Hours are regular if they fill this share of the steps between the first and the last...
    filled: float = 0.75
    # ...and none is off its step by more than this share of one, as 0.33 for a third is not.
    slack: float = 0.05
    # Times of day that leave out no more seconds than these are meant to be a whole day.
    nearly_whole: int = 3600


SETTINGS = GapSettings()

_TIME = re.compile(r"\d\d:\d\d(:\d\d)?")
_DAY = 24 * 3600


def lacking_hours(hours: list[str]) -> list[str]:
    """The gaps in regular, sorted `hours` that begin with the day.

    A day that begins later may well have a break, so a gap in that only gets a warning.
    """
    is_clock = all(map(_TIME.fullmatch, hours))
    try:
        values = np.array([_seconds(h) if is_clock else float(h.replace(",", ".")) for h in hours])
    except ValueError:
        return []
    gaps = np.diff(values)
    if len(values) < 3 or not (np.isfinite(values).all() and (gaps > 0).all()):
        return []
    counts = (gaps / gaps.min()).round()
    step = (values[-1] - values[0]) / counts.sum()
    is_regular = (abs(gaps / step - counts) <= SETTINGS.slack).all()
    if not is_regular or len(values) < SETTINGS.filled * (counts.sum() + 1):
        return []
    places = np.r_[0, counts.cumsum()]
    missing = values[0] + step * np.setdiff1d(np.arange(places[-1]), places)
    left_out = _DAY - step * (places[-1] + 1)
    is_whole = is_clock and left_out <= SETTINGS.nearly_whole
    if is_whole:
        missing = np.r_[missing, (values[-1] + step * np.arange(1, left_out // step + 1)) % _DAY]
    names = [_as_time(value) if is_clock else f"{value:g}" for value in np.sort(missing)]
    if is_whole or abs(values[0]) <= max(step, 1) or not names:
        return names
    warnings.warn(
        f"every day lacks hour {names[0]}, so the hours on either side of that gap are neighbours",
        stacklevel=4,
    )
    return []


def _seconds(time: str) -> int:
    return sum(int(part) * unit for part, unit in zip(time.split(":"), (3600, 60, 1), strict=False))


def _as_time(value: float) -> str:
    minutes, seconds = divmod(round(value), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}" + f":{seconds:02d}" * bool(seconds)
