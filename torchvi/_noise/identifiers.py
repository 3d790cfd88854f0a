"""Ids and dates that rounding would change: to float32, or to float64 if they are long."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .nested import placed


@dataclass(frozen=True)
class IdentifierSettings:
    # Values that differ by less than this share differ only by their own rounding.
    alike: float = 1e-13
    # Measurements collide by chance. Labels, such as Julian dates, lose this share of their values.
    merged: float = 0.1
    # That is judged by so many rows, as sorting all would be slow.
    rows: int = 4096


SETTINGS = IdentifierSettings()


def is_blurred(column: Tensor, like: Tensor) -> bool:
    """Whether the dtype of `like` changes some entry that is whole in every row, or merges many."""
    if column.dtype != torch.float64 or like.dtype == torch.float64 or not column.numel():
        return False
    rows = column.detach().reshape(len(column), -1)
    is_whole = (rows == rows.round()) & (rows.abs() <= 2**53)
    if (is_whole.all(0) & (rows.to(like.dtype) != rows).any(0)).any():
        return True
    ordered = rows[: SETTINGS.rows].sort(0).values
    differs = ordered.diff(dim=0) > SETTINGS.alike * ordered[1:].abs()
    is_merged = differs & (ordered.to(like.dtype).diff(dim=0) == 0)
    return bool((is_merged.sum(0) > SETTINGS.merged * differs.sum(0)).any())


def unmerged(name: str, numbers: np.ndarray, given: Iterable[Any]) -> np.ndarray:
    """The float64 `numbers` of a column, or its integers as `given` if those merge in float64."""
    if not len(numbers) or np.abs(numbers).max() < 2**53:
        return numbers
    try:
        wholes = [int(str(each)) for each in given]
    except ValueError:
        return numbers
    if len(set(wholes)) == len(np.unique(numbers)):
        return numbers
    if max(map(abs, wholes)) < 2**63:
        return np.array(wholes, dtype=np.int64)
    warnings.warn(
        f"column {name!r} has whole numbers that are too long to tell apart; if they are ids, "
        "number them from 0",
        stacklevel=1,
    )
    return numbers


def placed_unless(column: Tensor, like: Tensor, unrounded: Sequence[Tensor]) -> Tensor:
    """As `placed`, but a column that is among the `unrounded` keeps its dtype."""
    is_kept = any(column is each for each in unrounded)
    return column.to(like.device) if is_kept else placed(column, like)
