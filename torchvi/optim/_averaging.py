"""The mean of the later iterates, for a run whose length is not known.

The iterates fall into blocks 1, 2–3, 4–7, ..., each twice as long as the last. The mean is over
the open block and the two before it, and the oldest fades out as the open one fills. So it rests
on the last three quarters of the run, and the first eighth has no weight at all.
"""

from typing import Any

import torch
from torch import Tensor

from ._flat import Group, point

State = dict[str, Any]


def count_iterate(state: State, group: Group) -> tuple[Tensor, Tensor]:
    """Make room for one more iterate. It must then be added: `offsets` += iterate − `anchor`.

    Offsets from the last block's mean are small, so their sum keeps its digits in float32.
    """
    taken = state.get("averaged", 0)
    if not taken:
        x = point(group).detach()
        state.update(older=x, anchor=x, offsets=torch.zeros_like(x))
    elif (taken + 1).bit_count() == 1:
        closed = state["anchor"] + state["offsets"] / ((taken + 1) // 2)
        state.update(older=state["anchor"], anchor=closed, offsets=torch.zeros_like(closed))
    state["averaged"] = taken + 1
    return state["offsets"], state["anchor"]


def mean(state: State) -> Tensor:
    taken = state["averaged"]
    length = 1 << (taken.bit_length() - 1)
    filled = taken - length + 1
    older = length // 4 * (1 - filled / length)
    offsets = state["offsets"] + older * (state["older"] - state["anchor"])
    return state["anchor"] + offsets / (filled + length // 2 + older)
