"""Reads numbers as people write them, and refuses to guess."""

import re
from contextlib import suppress

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}|\d{4}\.\d{1,2}\.\d{1,2}")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUP_GAP = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_CURRENCY = re.compile(
    r"(?:US|[ACR])?[$€£¥₹₩₽₺₪฿]|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL|kr\.?|zł)(?![A-Za-z])"
)
_DECORATED = re.compile(r"[-+(<>~≈]?[\d.,]+ ?[%‰kKM]?\)?[-*]?")
_WIDE = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = (
    _WIDE
    | str.maketrans("−–‒٫٬￥￡", "---.,¥£")
    | dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
)
# No number is longer than this, and no pattern is tried on a cell that is.
_LONGEST = 400
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "inf", "-inf"}
_STRICT = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}})(\{mark}\d*)?|\{mark}\d+)"
        r"([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_SAMPLE = 2000


class CellError(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def _tidy(cell: str) -> str:
    """Without a currency or a spreadsheet's quote, and with an accountant's minus in front."""
    cell = (cell if cell.isascii() else cell.translate(_PLAIN)).strip()
    if len(cell) > _LONGEST:
        return "too long"
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    if _NUMBER.fullmatch(cell):
        return cell
    bare = _GROUP_GAP.sub("", _CURRENCY.sub("", cell.removeprefix("'"), 1).strip())
    if bare.startswith("(") and bare.endswith(")"):
        bare = "-" + bare[1:-1].strip()
    elif bare.endswith("-") and not bare.endswith((",-", ".-")):
        bare = "-" + bare[:-1].strip()
    bare = re.sub(r"^([+-])\s+", r"\1", bare)
    return bare if any(map(str.isdigit, bare)) else cell


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_NUMBER.fullmatch(cell)) and not _DATE.fullmatch(cell)


def _spread(column: list[str]) -> list[str]:
    return column[:: max(1, len(column) // _SAMPLE)]


def is_numeric_column(column: list[str]) -> bool:
    """Whether the column is meant to hold numbers, as opposed to dates or labels."""
    present = [cell for cell in map(_tidy, _spread(column)) if cell.lower() not in _MISSING]
    numbers = sum(bool(_DECORATED.fullmatch(cell)) or is_number(cell) for cell in present)
    dates = sum(bool(_DATE.fullmatch(cell)) for cell in present)
    return any(map(str.strip, column)) and 2 * (numbers - dates) >= len(present)


def decimal_mark(columns: list[list[str]], delimiter: str) -> str | None:
    """The mark that the cells prove, else the one the delimiter implies, else None."""
    votes = {".": 0, ",": 0}
    for column in columns:
        for cell in map(_tidy, _spread(column)):
            fits = [mark for mark, pattern in _STRICT.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    has_comma = any("," in "".join(column) for column in columns)
    return "." if delimiter != ";" and not has_comma else None


def to_numbers(column: list[str], mark: str | None) -> np.ndarray:
    joined = "\0".join(column)
    foreign = {".": "_,", ",": "_.", None: "_.,"}[mark]
    if not any(sign in joined for sign in foreign) and max(map(len, column)) <= _LONGEST:
        with suppress(ValueError):
            plain = joined.replace(",", ".").split("\0") if mark == "," else column
            numbers = np.array(plain, dtype=np.float64)
            if np.isfinite(numbers).all():
                return numbers
    currencies = ((index, _CURRENCY.search(cell[:_LONGEST])) for index, cell in enumerate(column))
    firsts = {found[0]: index for index, found in reversed(list(currencies)) if found}
    if len(firsts) > 1:
        raise CellError(
            sorted(firsts.values())[1], f"the column mixes {' and '.join(sorted(firsts))}"
        )
    return np.array([_to_number(index, cell, mark) for index, cell in enumerate(column)])


def _to_number(index: int, original: str, mark: str | None) -> float:
    cell = _tidy(original)
    if not cell:
        raise CellError(index, "the cell is empty; fill it, or remove the row")
    if mark is None and _EITHER_WAY.fullmatch(cell):
        raise CellError(
            index,
            f"{original!r} is ambiguous, as its mark may be decimal or group thousands; "
            "pass decimal='.' or decimal=','",
        )
    mark = mark or ("," if "," in cell else ".")
    if not _STRICT[mark].fullmatch(cell):
        detail = f" with the file's decimal mark {mark!r}" if is_number(cell) else ""
        raise CellError(index, f"{original[:60]!r} is not a plain number{detail}")
    number = float(cell.replace("," if mark == "." else ".", "").replace(",", "."))
    if not np.isfinite(number):
        raise CellError(index, f"{original[:60]!r} is too large for float64")
    return number
