"""A classifier whose mean scores for two groups may differ by at most 0.05, from minibatches."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchvi as vi

LIMIT = 0.05


def applicants(count=4000):
    """Made-up data, in which three of the features lean with the group."""
    group = torch.rand(count) < 0.35
    features = torch.randn(count, 8)
    features[:, :3] += 0.8 * group[:, None]
    a, b, c, d, e = features.T[:5]
    labels = torch.bernoulli(torch.sigmoid(1.5 * a + b * d + c - e - 0.5))
    return TensorDataset(features, labels, group)


def classifier():
    return nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))


def losses(x, batch):
    features, labels, _ = batch
    return {"model": nn.functional.binary_cross_entropy_with_logits(x["model"](features), labels)}


def gap(x, batch):
    features, _, group = batch
    scores = x["model"](features).sigmoid()
    return scores[group].mean() - scores[~group].mean()


def parity(x, batch):
    """A row for each side. Unlike |gap|, each is right on average over the batches."""
    difference = gap(x, batch)
    return [difference - LIMIT, -difference - LIMIT]


def game(model, data):
    loader = DataLoader(data, batch_size=125, shuffle=True)
    return vi.Game.from_losses(
        losses, {"model": model}, noise=loader, constraints={"parity": parity}
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    data = applicants()
    result = vi.solve(game(classifier(), data), steps=1000)
    print(f"gap on all the data {gap(result.modules, data.tensors):.4f}, limit {LIMIT}")
    print(f"loss {losses(result.modules, data.tensors)['model']:.4f}")
    print(f"it would fall by {result.duals['parity'].sum() / 100:.4f} if the limit rose by 0.01")
