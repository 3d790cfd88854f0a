"""An inspection game, learnt from sampled actions by the score function.

A worker shirks or works, and a boss inspects or trusts. In the equilibrium each leaves the other
indifferent: the worker shirks a quarter of the time, and the boss inspects 40% of it.
"""

import torch
from torch.distributions import Categorical

import torchvi as vi

# By the worker's action (shirk, work) and the boss's (inspect, trust).
COSTS = {
    "worker": torch.tensor([[0.0, -5.0], [-3.0, -3.0]]),
    "boss": torch.tensor([[1.0, 4.0], [1.0, 0.0]]),
}


def scored(cost, log_probability):
    """It has the value of the mean cost, and the gradient of the expected one."""
    ratio = (log_probability - log_probability.detach()).exp()  # 1, with the score as its slope
    baseline = cost.detach().mean()
    return (baseline + (cost - baseline) * ratio).mean()


def losses(x, batch):
    policies = {name: Categorical(logits=x[name]) for name in COSTS}
    actions = {name: policy.sample(batch.shape) for name, policy in policies.items()}
    paid = {name: table[actions["worker"], actions["boss"]] for name, table in COSTS.items()}
    return {name: scored(paid[name], policies[name].log_prob(actions[name])) for name in COSTS}


def game():
    # The batch only says how many rounds to play.
    players = {name: vi.Variable(shape=2) for name in COSTS}
    return vi.Game.from_losses(losses, players, noise=lambda count: torch.zeros(count))


if __name__ == "__main__":
    result = vi.solve(game(), steps=1500)
    shirks, inspects = (result.x[name].softmax(0)[0] for name in COSTS)
    print(f"shirks {shirks:.3f}, inspects {inspects:.3f}")
    print("regret", vi.regret(game(), result))
    print("regret of even odds", vi.regret(game(), {name: torch.zeros(2) for name in COSTS}))
