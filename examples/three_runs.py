"""A run that converges, one that circles and one that diverges. See: tensorboard --logdir runs"""

from functools import partial

import torch

import torchvi as vi


def payoff(x, xi):
    return (x["a"] - 1) * (x["b"] + 2)


game = vi.Game({"a": vi.Player(payoff), "b": vi.Player(lambda x, xi: -payoff(x, xi))})
methods = {
    "converging": "extragradient",
    "circling": partial(torch.optim.SGD, lr=0.02),
    "diverging": partial(torch.optim.SGD, lr=0.25),
}
for name, method in methods.items():
    result = vi.solve(game, method, steps=600, log_every=5, logdir=f"runs/{name}")
    print(f"{name}: {result.status}: {result.message}")
