"""Two nn.Module firms learn, under DASA, to sell in response to a demand signal that both see."""

import torch
from torch import nn

import torchvi as vi

torch.manual_seed(0)
firms, unit_costs = [nn.Linear(1, 1), nn.Linear(1, 1)], [1.0, 2.5]
optimizer = vi.optim.DASA(
    [{"params": firm.parameters(), "r": r} for firm, r in zip(firms, [1.0, 1.1], strict=True)],
    eta=1.0,
    lipschitz=3.0,
    nu=10.0,
    diameter=10.0,
    relaxed=True,
    projection=vi.Ball(5.0),
)

for _ in range(1500):
    signal = torch.randn(64, 1)
    sales = [firm(signal) for firm in firms]
    price = 10 + 3 * signal - sum(sales)
    losses = [((cost - price) * sold).mean() for cost, sold in zip(unit_costs, sales, strict=True)]
    vi.optim.backward(losses, optimizer)
    optimizer.step()

# The equilibrium policies are signal + 3.5 and signal + 2.
for firm in firms:
    print(f"sales = {firm.weight.item():.3f} * signal + {firm.bias.item():.3f}")
