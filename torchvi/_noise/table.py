"""Finds the table in a delimited text file as people save it."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._runtime.checks import unknown
from .cells import CellError, decimal_mark, is_number, is_numeric_column, to_numbers

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|totale|average|mean", re.IGNORECASE)
_PREVIEW = 200


def decode(raw: bytes, encoding: str | None = None) -> str:
    """The text of a file, by its byte-order mark, else as UTF-8, else as Windows-1252."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise ValueError(f"the file is not valid {encoding}; pass encoding=") from None
        # Byte by byte, as one stray byte must not garble the rest of a UTF-8 file.
        text = raw.decode("utf-8", errors="surrogateescape").translate(_LEGACY)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_table(
    path: str | PathLike[str],
    columns: Sequence[str] | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
) -> dict[str, np.ndarray]:
    """The numeric columns of a file, by name."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    try:
        text = decode(Path(path).read_bytes(), encoding)
        declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
        if declared:
            text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
        return _parse(text, columns, delimiter or _delimiter(text), decimal)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _rows(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _is_content(row: list[str]) -> bool:
    joined = "".join(row).strip()
    return bool(joined) and not joined.startswith("# ")


def _filled(row: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _preview(text: str, delimiter: str) -> list[list[str]]:
    return list(islice(filter(_is_content, _rows(text[:1_000_000], delimiter)), _PREVIEW))


def _header(rows: list[list[str]]) -> int | None:
    """The first row of names that is as wide as the data, with numbers in the row below."""
    numeric = [any(map(is_number, row)) for row in rows]
    widths = Counter(_filled(row) for row, has in zip(rows, numeric, strict=True) if has)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    wide = [index for index, row in enumerate(rows[:-1]) if _filled(row) >= width]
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
    # Of several candidates the fullest wins, then the lowest, as titles stand above the header.
    return max(above, key=lambda i: (_names(rows[i]), i), default=None)


def _names(row: list[str]) -> int:
    return sum(
        any(map(str.isalpha, cell)) and cell.strip().lower() not in ("na", "nan") for cell in row
    )


def _delimiter(text: str) -> str:
    """The delimiter that gives a header and the most numbers. A comma, if that decides nothing."""

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        rows = _preview(text, delimiter)
        header = _header(rows)
        numbers = sum(is_number(cell) for row in rows for cell in row)
        return header is not None, header is not None and _filled(rows[header]) > 1, numbers

    return max(",;\t|", key=merit)


def _parse(
    text: str, wanted: Sequence[str] | None, delimiter: str, decimal: str | None
) -> dict[str, np.ndarray]:
    preview = _preview(text, delimiter)
    header = _header(preview)
    if header is None:
        raise ValueError(_why_no_header(preview))
    names = [" ".join(name.split()) for name in preview[header][: _filled(preview[header])]]
    lines, cells = _body(text, delimiter, header, len(names))
    for name in wanted or ():
        if name not in names:
            raise ValueError(unknown("column", name, filter(None, names)))
    chosen: dict[str, list[str]] = {}
    for index, name in enumerate(names):
        column = cells[index :: len(names)]
        if name and (is_numeric_column(column) if wanted is None else name in wanted):
            if name in chosen:
                raise ValueError(f"two columns are named {name!r}")
            chosen[name] = column
    if not chosen:
        raise ValueError(f"none of the columns {names} holds numbers")
    mark = decimal or decimal_mark(list(chosen.values()), delimiter)
    table = {}
    for name, column in chosen.items():
        try:
            table[name] = to_numbers(column, mark)
        except CellError as error:
            raise ValueError(f"row {lines[error.index]}, column {name!r}: {error}") from None
    labels = zip(cells[-len(names) :], cells[-2 * len(names) :], strict=False)
    if any(_SUMMARY.fullmatch(last.strip(" :")) and last != above for last, above in labels):
        return _without_total(table, lines[-1])
    return table


def _without_total(table: dict[str, np.ndarray], line: int) -> dict[str, np.ndarray]:
    if not any(np.isclose(column[:-1].sum(), column[-1], 1e-3) for column in table.values()):
        raise ValueError(f"row {line} looks like a summary of the rows above; remove or rename it")
    return {name: column[:-1] for name, column in table.items()}


def _why_no_header(rows: list[list[str]]) -> str:
    if not any(is_number(cell) for row in rows for cell in row):
        return "the file has no rows of numbers"
    return "no header was found: a row above the numbers must name every column"


def _body(text: str, delimiter: str, header: int, width: int) -> tuple[list[int], list[str]]:
    """The line number of each row below the header, and the cells, row after row."""
    reader = _rows(text, delimiter)
    lines: list[int] = []
    cells: list[str] = []
    for row in islice(filter(_is_content, reader), header + 1, None):
        if len(row) != width:
            if _filled(row) > width:
                raise ValueError(
                    f"row {reader.line_num} has {_filled(row)} cells but the header has {width}"
                )
            row = (row + [""] * width)[:width]
        lines.append(reader.line_num)
        cells += row
    return lines, cells
