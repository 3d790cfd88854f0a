"""Finds the table in a delimited text file as people save it."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from os import PathLike
from typing import NamedTuple

import numpy as np

from .._runtime import limits
from .._runtime.checks import unknown
from . import margins
from .cells import CellError, decimal_mark, is_missing, is_number, is_numeric_column, to_numbers
from .header import (
    filled,
    find_delimiter,
    find_header,
    first_rows,
    is_content,
    split_rows,
    why_no_header,
)
from .identifiers import unmerged

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_FENCED = re.compile(r"^[ \t]*(```|~~~)[^\n]*\n(.*?)(^[ \t]*\1|\Z)", re.MULTILINE | re.DOTALL)
_TOTAL = re.compile(r"^\s*(grand total|sub-?total|zwischensumme)\b", re.IGNORECASE)
# The memory that reading takes, for a byte of the file and for a cell.
_GROWTH = 16
_CELL_BYTES = 16


class Table(NamedTuple):
    numbers: dict[str, np.ndarray]
    labels: dict[str, list[str]]  # the other columns, and those asked for as text
    rows: Sequence[int]  # each one's number, for messages


class Format(NamedTuple):
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None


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
    path: str | PathLike[str], columns: Sequence[str] | None, form: Format, keys: Sequence[str] = ()
) -> Table:
    """`columns` are the numeric ones to read, if not all. `keys` are read as text."""
    delimiter, decimal, encoding = form
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise ValueError(f"delimiter must be one character, got {delimiter!r}")
    raw = limits.read_bytes(path, _GROWTH)
    try:
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
            raise ValueError(
                "this is a workbook or an archive; save it as CSV, or pass a data frame"
            )
        text = _unfenced(decode(raw, encoding))
        declared = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text[:1000], re.IGNORECASE)
        if declared:
            blank = "\n" * declared[0].count("\n")
            text = blank + text[declared.end() :]
            delimiter = delimiter or declared[1]
        return _parse(text, columns, keys, delimiter or find_delimiter(text), decimal)
    except csv.Error as error:
        size = f"{csv.field_size_limit():,}"
        limit = f"a cell is over the limit of {size} characters, or a quote is not closed"
        raise ValueError(f"{path}: {limit if 'limit' in str(error) else error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _unfenced(text: str) -> str:
    """What a Markdown fence holds, on the lines where it stands."""
    found = _FENCED.search(text) if "```" in text[:10_000] or "~~~" in text[:10_000] else None
    if found is None:
        return text
    if _FENCED.search(text, found.end()):
        raise ValueError("the file has several fenced blocks; keep the one with the table")
    return "\n" * text.count("\n", 0, found.start(2)) + found[2]


def _parse(
    text: str,
    wanted: Sequence[str] | None,
    keys: Sequence[str],
    delimiter: str,
    decimal: str | None,
) -> Table:
    preview = first_rows(text, delimiter)
    header = find_header(preview)
    if header is None:
        raise ValueError(why_no_header(preview))
    names = [tidy_name(name) for name in preview[header][: filled(preview[header])]]
    # A name that is asked for may be in another case in the file.
    spelt = {name.casefold(): name for name in {*(wanted or ()), *keys} - {*names}}
    names = [spelt.get(name.casefold(), name) for name in names]
    for name in {*(wanted or ()), *keys} - {*names}:
        raise ValueError(unknown("column", name, filter(None, names)))
    below = header + (header + 2 < len(preview) and margins.is_units(preview[header + 1]))
    lines, cells = _body(text, delimiter, below, preview[header], len(names))
    summaries = _cut_summaries(lines, cells, len(names))
    chosen = dict[str, int]()
    labels = dict[str, list[str]]()
    asked = {*(wanted or ())}
    for index, name in enumerate(names):
        column = cells[index :: len(names)]
        if name in chosen or (name in labels and name in keys):
            raise ValueError(f"two columns are named {name!r}")
        if (
            name
            and name not in keys
            and (is_numeric_column(column) if wanted is None else name in asked)
        ):
            chosen[name] = index
        elif name or not is_numeric_column(column):
            labels[name] = column
    if not chosen:
        raise ValueError(f"none of the columns {names[:20]} holds numbers")
    mark = decimal or decimal_mark([cells[at :: len(names)] for at in chosen.values()], delimiter)
    numbers = {}
    for name, at in chosen.items():
        column = cells[at :: len(names)]
        try:
            numbers[name] = unmerged(name, to_numbers(column, mark), column)
        except CellError as error:
            raise ValueError(f"row {lines[error.index]}, column {name!r}: {error}") from None
    for line, row in summaries:
        if not _is_summary(row, [(at, numbers[name]) for name, at in chosen.items()], mark):
            raise ValueError(
                f"row {line} looks like a summary of the rows above; remove or rename it"
            )
    _refuse_subtotals(labels, lines)
    return Table(numbers, labels, lines)


def tidy_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())


def _cut_summaries(lines: list[int], cells: list[str], width: int) -> list[tuple[int, list[str]]]:
    """Takes the last rows away, as far as they are summaries by their labels."""
    found = []
    while len(lines) > 1 and (known := margins.statistic(row := cells[-width:])):
        at = next(at for at, cell in enumerate(row) if known[0] in cell)
        # A word that labels other rows too is data.
        if row[at] in cells[at:-width:width]:
            break
        found.append((lines.pop(), row))
        del cells[-width:]
    return found


def _is_summary(row: list[str], columns: list[tuple[int, np.ndarray]], mark: str | None) -> bool:
    known = margins.statistic(row)
    assert known is not None
    given = [(row[at], values) for at, values in columns if is_number(row[at])]
    for written, values in given:
        with suppress(CellError):
            if margins.agrees(known[1](values), to_numbers([written], mark)[0], written):
                return True
    return not given


def _refuse_subtotals(labels: dict[str, list[str]], lines: list[int]) -> None:
    for column in labels.values():
        kinds = dict.fromkeys(column)
        for cell in kinds if len(kinds) > 1 else ():
            if _TOTAL.search(cell[:100]):
                line = lines[column.index(cell)]
                raise ValueError(
                    f"row {line} looks like a summary, as it says {cell!r}; remove or rename it"
                )


def _body(
    text: str, delimiter: str, skipped: int, header: list[str], width: int
) -> tuple[list[int], list[str]]:
    """The line number of each row below the header, and the cells, row after row."""
    most = (text.count("\n") + 1) * width
    if most > limits.CELLS:
        raise ValueError(f"the table is over the limit of {limits.CELLS:,} cells")
    limits.check_room("the table", most * _CELL_BYTES)
    reader = split_rows(text, delimiter)
    lines: list[int] = []
    cells: list[str] = []
    for row in islice(filter(is_content, reader), skipped + 1, None):
        if len(row) != width:
            if filled(row) > width:
                raise ValueError(
                    f"row {reader.line_num} has {filled(row)} cells but the header has {width}"
                )
            row = (row + [""] * width)[:width]
        # Joined files, and printed pages, repeat the header.
        if row[-1] != header[width - 1] or row != header[:width]:
            lines.append(reader.line_num)
            cells += row
    while width > 1 and len(lines) > 1 and _is_note(cells[-width:]):
        del lines[-1], cells[-width:]
    return lines, cells


def _is_note(row: list[str]) -> bool:
    """Words under the table, such as its source. A row of data that was cut short has few."""
    words = re.findall(r"[^\W\d]{2,}", " ".join(row)[:500])
    return (
        len(words) > 2
        and not any(map(is_number, row))
        and filled(row) <= 2
        and not any(map(is_missing, filter(None, row)))
    )
