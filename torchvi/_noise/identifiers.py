"""Ids and dates that come as float64, and that rounding to float32 would change."""

from collections.abc import Sequence
from dataclasses import dataclass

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


def placed_unless(column: Tensor, like: Tensor, unrounded: Sequence[Tensor]) -> Tensor:
    """As `placed`, but a column that is among the `unrounded` keeps its dtype."""
    is_kept = any(column is each for each in unrounded)
    return column.to(like.device) if is_kept else placed(column, like)
