"""The paper's networked Nash-Cournot game.

Each firm generates and sells at every node, and sells what it generates. The price at a node is
a − b·(total sales)^1.1, with a and b random. A firm's row is its generation, then its sales.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchvi as vi


class Setting(NamedTuple):
    radius: float  # of the smoothing in the paper's studies
    regularization: float
    start: float
    demand: float  # multiplies a
    most_generation: float
    most_sales: float


SETTINGS = {
    1: Setting(0.1, 0.1, 0.0, 1, 1, 3),
    2: Setting(0.001, 0.1, 0.0, 1, 1, 3),
    3: Setting(0.0001, 0.1, 0.0, 1, 1, 3),
    4: Setting(0.1, 0.1, 0.5, 1, 10, 1),
    5: Setting(0.1, 0.05, 0.5, 1, 10, 1),
    6: Setting(0.1, 0.01, 0.5, 1, 10, 1),
    7: Setting(0.1, 1.0, 0.0, 6, 10, 1),
    8: Setting(0.1, 1.0, 0.5, 6, 10, 1),
    9: Setting(0.1, 1.0, 1.0, 6, 10, 1),
    10: Setting(0.01, 0.5, 0.5, 2, 1, 3),
    11: Setting(0.01, 0.5, 0.5, 4, 1, 3),
    12: Setting(0.01, 0.5, 0.5, 6, 1, 3),
}
_EXPONENT = 1.1


def game(
    setting: int = 1,
    firms: int = 5,
    nodes: int = 3,
    *,
    noisy: bool = True,
    unit_costs: Any = 1.0,
    start: float | None = None,
) -> vi.Game:
    """`noisy=False` puts the means in place of a and b. `unit_costs` may be (firms, nodes)."""
    if setting not in SETTINGS:
        raise ValueError(f"setting must be one of 1 to 12, got {setting!r}")
    if not isinstance(nodes, int) or nodes < 1:
        raise ValueError(f"nodes must be a whole number, at least 1, got {nodes!r}")
    chosen = SETTINGS[setting]
    low = [[chosen.demand] * nodes, [0.04] * nodes]
    high = [[chosen.demand * (1.5 + 0.5 * (j % 3)) for j in range(nodes)], [0.05] * nodes]
    ends = torch.tensor([low, high], dtype=torch.float64, device="cpu")
    mean = vi.Constant(ends.mean(0))
    rates = vi.Constant(unit_costs)

    def cost(own: Tensor, x: dict[str, Tensor], xi: Tensor | None) -> Tensor:
        a, b = mean.like(own) if xi is None else xi
        (generation, sales) = own.split(nodes, 1)
        rivals = x["firms"][:, nodes:]
        # Smoothing visits negative totals, where the power is undefined.
        total = (sales + (rivals.sum(0) - rivals)).clamp(min=0)
        price = a - b * total**_EXPONENT
        return (rates.like(own) * generation - price * sales).sum(1)

    upper = [chosen.most_generation] * nodes + [chosen.most_sales] * nodes
    balance = vi.BoxSection(0, upper, [1] * nodes + [-1] * nodes, 0)
    population = vi.Population(
        cost, balance, count=firms, shape=2 * nodes, start=chosen.start if start is None else start
    )
    return vi.Game(
        {"firms": population},
        noise=torch.distributions.Uniform(ends[0], ends[1]) if noisy else None,
        regularization=chosen.regularization,
    )
