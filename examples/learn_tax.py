"""Learn, with Adam, the emission tax that holds the river-basin game to its limit."""

import torch

import torchvi as vi
from torchvi.problems import river_basin

LIMIT = 100.0

rate = torch.zeros((), dtype=torch.float64, requires_grad=True)
first_station = torch.tensor([1.0, 0.0], dtype=torch.float64)
optimizer = torch.optim.Adam([rate], lr=0.1, betas=(0.5, 0.9))
schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.92)

result = None
for _ in range(70):
    game = river_basin.game(limit=None, tax=rate * first_station)
    result = vi.solve(game, start=result, dtype=torch.float64, differentiable=True)
    pollution = river_basin.pollution(result.x["firms"])
    optimizer.zero_grad()
    (pollution[0] / LIMIT - 1).square().backward()
    optimizer.step()
    schedule.step()

print(f"tax {rate.item():.4f}, pollution {pollution.detach().numpy().round(2)}, limit {LIMIT}")
