"""Finds the delimiter and the header of a table, from its first rows."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

from .._runtime import limits
from . import margins
from .cells import is_number

_PREVIEW = 200
_RULE = re.compile(r"[-:=+ ]*---[-:=+ ]*")


def split_rows(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def is_content(row: list[str]) -> bool:
    joined = "".join(row).strip()
    return (
        bool(joined)
        and not joined.startswith("# ")
        and not ("---" in joined[:50] and _RULE.fullmatch(joined[:2000]))
    )


def filled(row: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def first_rows(text: str, delimiter: str) -> list[list[str]]:
    rows = list(islice(filter(is_content, split_rows(text[:4_000_000], delimiter)), _PREVIEW))
    if any(filled(row) > limits.COLUMNS for row in rows):
        raise ValueError(f"the table is over the limit of {limits.COLUMNS:,} columns")
    # Three rows of a wide table say enough.
    return rows[: max(3, _PREVIEW * 100 // max(map(len, rows), default=1))]


def find_header(rows: list[list[str]]) -> int | None:
    """The first row of names that is as wide as the data, with numbers in the row below."""
    numeric = [any(map(is_number, row)) for row in rows]
    widths = Counter(filled(row) for row, has in zip(rows, numeric, strict=True) if has)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    wide = [index for index, row in enumerate(rows[:-1]) if filled(row) >= width]
    named = [index for index in wide if not numeric[index] and any(numeric[index + 1 :])]
    # Names may be numbers, such as years, where the column under a text name holds numbers.
    mixed = [
        index
        for index in wide[:1]
        if any(
            a.strip() and not is_number(a) and is_number(b)
            for a, b in zip(*rows[index:][:2], strict=False)
        )
    ]
    if mixed and numeric[mixed[0]]:
        return mixed[0]
    first_data = next((index for index in wide if numeric[index]), len(rows))
    above = [index for index in named if index < first_data]
    above = [i for i in above if not (i - 1 in above and margins.is_units(rows[i]))]
    # Of several candidates the fullest wins, then the lowest, as titles stand above the header.
    return max(above, key=lambda i: (_names(rows[i]), i), default=None)


def _names(row: list[str]) -> int:
    return sum(
        any(map(str.isalpha, cell)) and cell.strip().lower() not in ("na", "nan") for cell in row
    )


def find_delimiter(text: str) -> str:
    """The delimiter that gives a header and the most numbers. A comma, if that decides nothing."""

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        rows = first_rows(text, delimiter)
        header = find_header(rows)
        numbers = sum(is_number(cell) for row in rows for cell in row)
        return header is not None, header is not None and filled(rows[header]) > 1, numbers

    return max(",;\t|", key=merit)


def why_no_header(rows: list[list[str]]) -> str:
    if not any(is_number(cell) for row in rows for cell in row):
        return "the file has no rows of numbers"
    return "no header was found: a row above the numbers must name every column"
