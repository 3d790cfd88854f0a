"""Two policy networks steer one state for some periods, and learn the feedback equilibrium.

The state follows s' = A·s + Σ B_i·u_i, and player i pays Σ (s'ᵀ·Q_i·s' + R_i·u_i²). The equilibrium
is linear, u_i = −K_i·s, and the coupled Riccati recursion gives its gains. The networks are not
told of that.
"""

import torch
from torch import nn

import torchvi as vi

PERIODS = 4
A = torch.tensor([[1.0, 0.3], [-0.2, 1.0]])
B = torch.tensor([[1.0, 0.4], [0.3, 1.0]])  # a column for each player
Q = torch.tensor([[1.0, 0.1], [0.2, 1.0]])  # the diagonal of Q_i in row i
R = torch.tensor([2.0, 3.0])
NAMES = ("first", "second")


class Policy(nn.Module):
    """An action for each period, from the state."""

    def __init__(self, width=32):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, width), nn.SiLU(), nn.Linear(width, PERIODS))

    def forward(self, state, period):
        return self.layers(state)[:, period]


def losses(x, state):
    """One rollout serves both players. Each gradient passes through the rival's reactions."""
    costs = 0
    for period in range(PERIODS):
        actions = torch.stack([x[name](state, period) for name in NAMES], 1)
        state = state @ A.T + actions @ B.T
        costs = costs + (state.square() @ Q.T + R * actions.square()).mean(0)
    return dict(zip(NAMES, costs, strict=True))


def riccati():
    """Each period's gains, with a row for each player, by backward induction."""
    values = torch.zeros(2, 2, 2)
    gains = []
    for _ in range(PERIODS):
        ahead = values + torch.diag_embed(Q)
        rows = torch.stack([B[:, i] @ ahead[i] for i in range(2)])
        gain = torch.linalg.solve(torch.diag(R) + rows @ B, rows @ A)
        closed = A - B @ gain
        values = closed.T @ ahead @ closed + R[:, None, None] * gain[:, :, None] * gain[:, None]
        gains.insert(0, gain)
    return gains


def error(x):
    """The actions' relative distance from the equilibrium's, along the paths of that."""
    state = torch.randn(2000, 2)
    missed = 0
    size = 0
    for period, gain in enumerate(riccati()):
        best = -state @ gain.T
        actions = torch.stack([x[name](state, period) for name in NAMES], 1)
        missed = missed + (actions - best).square().sum()
        size = size + best.square().sum()
        state = state @ A.T + best @ B.T
    return (missed / size).sqrt()


def game():
    players = {name: Policy() for name in NAMES}
    return vi.Game.from_losses(losses, players, noise=lambda count: torch.randn(count, 2))


if __name__ == "__main__":
    torch.manual_seed(0)
    result = vi.solve(game(), steps=1000, metrics={"riccati": error})
    print(f"the actions are within {result.history['riccati'][-1]:.1%} of the Riccati solution's")
