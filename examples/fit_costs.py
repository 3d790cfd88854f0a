"""Fit the unit costs of three firms to the quantities that they were seen to sell."""

import torch

import torchvi as vi

torch.set_default_dtype(torch.float64)
DEMANDS = torch.tensor([60.0, 80.0, 100.0, 120.0])


def markets(unit_costs: torch.Tensor) -> vi.Game:
    def cost(own: torch.Tensor, x: dict[str, torch.Tensor], xi: None) -> torch.Tensor:
        price = DEMANDS - (own + (x["firms"].sum(0) - x["firms"]))
        return ((unit_costs[:, None] - price) * own).sum(1)

    return vi.Game({"firms": vi.Population(cost, vi.Box(0), count=3, shape=len(DEMANDS))})


true_costs = torch.tensor([10.0, 20.0, 35.0])
errors = 0.05 * torch.randn(3, len(DEMANDS), generator=torch.Generator().manual_seed(0))
observed = vi.solve(markets(true_costs)).x["firms"] + errors

fitted = torch.full((3,), 15.0, requires_grad=True)
optimizer = torch.optim.LBFGS([fitted], line_search_fn="strong_wolfe")


def misfit() -> torch.Tensor:
    optimizer.zero_grad()
    predicted = vi.solve(markets(fitted), differentiable=True).x["firms"]
    loss = (predicted - observed).square().sum()
    loss.backward()
    return loss


optimizer.step(misfit)
print(f"fitted {fitted.detach().numpy().round(2)}, true {true_costs.numpy()}")
