"""Two nn.Module firms learn, under DASA, to sell in response to a demand signal that both see."""

import torch
from torch import nn

import torchvi as vi

torch.manual_seed(0)
firms = nn.ModuleList([nn.Linear(1, 1), nn.Linear(1, 1)])


def closure():
    signal = torch.randn(64, 1)
    a, b = (firm(signal) for firm in firms)
    price = 10 + 3 * signal - (a + b)
    overtime = 2 * (a - 8).relu()  # a kink, which the smoothing rounds off
    losses = [((1 - price) * a + overtime).mean(), ((2.5 - price) * b).mean()]
    vi.optim.backward(losses, firms)
    return losses


groups = [{"params": f.parameters(), "name": name} for f, name in zip(firms, "ab", strict=True)]
optimizer = vi.optim.DASA.calibrated(groups, closure, smoothing=vi.MSR(0.01))
with vi.optim.Monitor(optimizer, "runs/own_loop") as monitor:  # tensorboard --logdir runs
    for _ in range(1500):
        with optimizer.perturbed():
            monitor.log(closure())
        optimizer.step()

# The equilibrium policies are signal + 3.5 and signal + 2.
print([round(mean.item(), 3) for mean in optimizer.averages()])
