"""Noise drawn from data."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.checks import unknown
from .._runtime.constant import exact
from .nested import placed
from .table import read_table

_FINE = 2**62


class Scenarios:
    """Noise that picks a row of `data` at random, with replacement.

    `data` is a tensor, an array or a dict of them, one scenario along the first axis. A sample is
    one row, or a dict of rows. `weights` are relative probabilities.

    >>> len(Scenarios({"demand": [90.0, 110.0]}, weights=[3, 1]))
    2
    """

    def __init__(self, data: Any, weights: Any = None) -> None:
        named = isinstance(data, Mapping) or hasattr(data, "columns")
        columns = {name: data[name] for name in data} if named else {"data": data}
        tensors = {name: _column(name, values) for name, values in columns.items()}
        lengths = {name: len(column) for name, column in tensors.items()}
        if len(set(lengths.values())) != 1:
            raise ValueError(f"Scenarios needs columns of one length, got {lengths}")
        self._count = next(iter(lengths.values()))
        given = (*columns.values(), weights)
        self._wants_gradient = any(getattr(part, "requires_grad", False) for part in given)
        self.data: Tensor | dict[str, Tensor] = tensors if named else tensors["data"]
        self.weights = None if weights is None else _probabilities(weights, self._count)

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        *,
        columns: Sequence[str] | None = None,
        weights: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Scenarios":
        """Read a table with a header. A sample is a dict of its numeric columns, by name.

        `columns` picks some of them and `weights` names a column of probabilities. The delimiter,
        decimal mark and encoding are detected unless given.
        """
        wanted = [columns] if isinstance(columns, str) else columns
        if wanted is not None and weights is not None:
            wanted = [*wanted, weights]
        table = read_table(path, wanted, delimiter, decimal, encoding)
        if weights is not None and weights not in table:
            raise ValueError(f"{path}: {unknown('numeric column', weights, table)}")
        chances = None if weights is None else table.pop(weights)
        return cls(table, chances)

    def __len__(self) -> int:
        return self._count

    def _sampler(self, like: Tensor) -> Callable[[int], Any]:
        pick = self._picker(like.device)
        if isinstance(self.data, Tensor):
            rows = placed(self.data, like)
            return lambda count: rows[pick(count)]
        columns = {name: placed(column, like) for name, column in self.data.items()}

        def draw(count: int) -> dict[str, Tensor]:
            index = pick(count)
            return {name: column[index] for name, column in columns.items()}

        return draw

    def _picker(self, device: torch.device) -> Callable[[int], Tensor]:
        if self.weights is None:
            return lambda count: torch.randint(self._count, (count,), device=device)
        # Integer thresholds keep tiny weights exact on devices without float64.
        sums = self.weights.cumsum(0)
        edges = (sums / sums[-1] * _FINE).long().to(device)
        return lambda count: torch.searchsorted(
            edges, torch.randint(_FINE, (count,), device=device), right=True
        )


def _column(name: object, values: Any) -> Tensor:
    try:
        column = (
            values.detach()
            if isinstance(values, Tensor)
            else torch.as_tensor(np.array(values), device="cpu")
        )
    except (TypeError, ValueError):
        raise TypeError(f"Scenarios column {name!r} must hold numbers in equal rows") from None
    if column.ndim == 0 or len(column) == 0:
        raise ValueError(f"Scenarios column {name!r} needs at least one row")
    bad = (~column.isfinite()).nonzero()
    if len(bad):
        raise ValueError(f"Scenarios column {name!r} is not finite in row {int(bad[0, 0])}")
    return column


def _probabilities(weights: Any, count: int) -> Tensor:
    values = exact(weights, "weights")
    if values.shape != (count,):
        raise ValueError(f"{count} scenarios need {count} weights, got shape {tuple(values.shape)}")
    bad = (~(values.isfinite() & (values >= 0))).nonzero()
    if len(bad):
        row = int(bad[0])
        raise ValueError(f"weights must be finite and not negative; row {row} has {values[row]:g}")
    if values.sum() == 0:
        raise ValueError("weights must not all be zero")
    return values / values.sum()
