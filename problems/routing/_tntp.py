"""Reads a network and its trips in the format of Transportation Networks for Research."""

import codecs
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

TOWN = Path(__file__).with_name("town")
_COLUMNS = (
    "init node",
    "term node",
    "capacity",
    "length",
    "free-flow time",
    "B",
    "power",
    "speed",
    "toll",
)
_REQUIRED = 7
_TAG = re.compile(r'"?<([^>]*)>(.*)')
_TRIP = re.compile(r"([^\s:;]+)\s*:\s*([^\s:;]+)")


@dataclass(frozen=True)
class Network:
    """A link's time is fixed + free_time·(1 + b·(flow/capacity)^power). Nodes count from 1."""

    nodes: int
    first_through: int
    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    fixed: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    demand: np.ndarray

    def times(self, flows: np.ndarray) -> np.ndarray:
        return self.fixed + self.free_time * (1 + self.b * (flows / self.capacity) ** self.power)

    def objective(self, flows: np.ndarray) -> float:
        """The sum of the integrals of the links' times."""
        delay = self.b * (flows / self.capacity) ** self.power / (self.power + 1)
        return float(flows @ (self.fixed + self.free_time * (1 + delay)))


class _File:
    def __init__(self, folder: Path, kind: str) -> None:
        names = [p for p in sorted(folder.iterdir()) if not p.name.startswith(".")]
        found = [p for p in names if re.search(rf"(^|[_.-]){kind}(\.tntp|\.txt)+$", p.name.lower())]
        if len(found) != 1:
            seen = ", ".join(path.name for path in found) or "none"
            raise ValueError(f"{folder} must hold one file named *_{kind}.tntp; found {seen}")
        self.path, self.tags, self.line = found[0], dict[str, tuple[int, str]](), 0

    def __iter__(self) -> Iterator[str]:
        """The lines of data. Metadata goes to `tags`."""
        raw = self.path.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        for self.line, line in enumerate(re.split(r"\r\n?|\n", text), 1):
            content = line.partition("~")[0].strip().strip("\x1a")
            if tag := _TAG.match(content):
                self.tags[" ".join(tag[1].upper().split())] = self.line, tag[2].strip()
            elif content.strip("; \t"):
                yield content

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.line}: {problem}")

    def number(self, name: str, text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf:
            raise self.error(f"the {name} must be a number that is not negative, got {text!r}")
        return value

    def node(self, name: str, text: str, most: float) -> int:
        value = self.number(name, text)
        if not (value.is_integer() and 1 <= value <= most):
            raise self.error(
                f"the {name} must be a whole number from 1 to {most:.0f}, got {text!r}"
            )
        return int(value)

    def tag(self, name: str, default: float) -> float:
        if name not in self.tags:
            return default
        here, (self.line, text) = self.line, self.tags[name]
        value, self.line = self.number(f"<{name}>", text), here
        return value


def load(
    folder: str | PathLike[str] = TOWN,
    *,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> Network:
    """Read *_net.tntp and *_trips.tntp. The weights add toll and length to a link's time."""
    if not Path(folder).is_dir():
        raise ValueError(f"there is no folder {folder}")
    file = _File(Path(folder), "net")
    tail, head, capacity, length, time, b, power, _, toll = _links(file).T
    weights = (
        file.tag("TOLL FACTOR", 0) if toll_weight is None else toll_weight,
        file.tag("DISTANCE FACTOR", 0) if distance_weight is None else distance_weight,
    )
    if not all(0 <= weight < math.inf for weight in weights):
        raise ValueError(f"the toll and distance weights must not be negative, got {weights}")
    nodes = int(file.tag("NUMBER OF NODES", max(tail.max(), head.max())))
    trips = _trips(_File(Path(folder), "trips"), int(file.tag("NUMBER OF ZONES", nodes)), nodes)
    return Network(
        *(nodes, int(file.tag("FIRST THRU NODE", 1)), tail.astype(int), head.astype(int)),
        *(np.where(capacity > 0, capacity, 1), time, b, power),
        weights[0] * toll + weights[1] * length,
        *trips,
    )


def _links(file: _File) -> np.ndarray:
    rows = []
    for line in file:
        cells = line.replace(";", " ").split()
        if len(cells) < _REQUIRED:
            raise file.error(f"a link needs {', '.join(_COLUMNS[:_REQUIRED])}; got {line!r}")
        most = file.tag("NUMBER OF NODES", math.inf)
        row: list[float] = [
            file.node(n, cell, most) for n, cell in zip(_COLUMNS[:2], cells, strict=False)
        ]
        row += [
            file.number(name, cell) for name, cell in zip(_COLUMNS[2:], cells[2:], strict=False)
        ]
        if row[2] == 0 and row[4] * row[5] > 0:
            raise file.error("the capacity must be positive on a link that can be congested")
        rows.append(row + [0] * (len(_COLUMNS) - len(row)))
    declared = file.tag("NUMBER OF LINKS", len(rows))
    if declared != len(rows) or not rows:
        file.line = file.tags.get("NUMBER OF LINKS", (1,))[0]
        raise file.error(f"{declared:.0f} links are declared, but the file has {len(rows)}")
    return np.array(rows, dtype=np.float64)


def _trips(file: _File, zones: int, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    demands: dict[tuple[int, int], float] = {}
    origin, total, most = None, 0.0, min(zones, nodes)
    for line in file:
        if start := re.match(r"origin\s*([^\s;]*)", line, re.IGNORECASE):
            origin, line = file.node("origin", start[1], most), line[start.end() :]
        if origin is None:
            raise file.error(f"expected a line such as 'Origin 1', got {line!r}")
        if stray := _TRIP.sub("", line).strip("; \t"):
            raise file.error(f"expected entries such as '2 : 100.0;', got {stray!r}")
        for zone, amount in _TRIP.findall(line):
            pair, demand = (
                (origin, file.node("destination", zone, most)),
                file.number("demand", amount),
            )
            total += demand
            if demand > 0 and pair[0] != pair[1]:
                demands[pair] = demands.get(pair, 0) + demand
    if not demands:
        raise ValueError(f"{file.path} has no trips between different zones")
    declared = file.tag("TOTAL OD FLOW", total)
    if total < 0.99 * declared:
        warnings.warn(f"{file.path} declares {declared:g} trips but holds {total:g}", stacklevel=3)
    pairs = sorted(demands)
    origins, destinations = np.array(pairs).T
    return origins, destinations, np.array([demands[pair] for pair in pairs])
