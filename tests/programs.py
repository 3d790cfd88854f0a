"""Seeded random torch programs, on which the analyses of a graph are checked."""

import random
from functools import partial

import torch
from torch.nn import functional

SIDE = 6


def _index(draw, count=SIDE):
    return torch.tensor([draw.randrange(SIDE) for _ in range(count)])


def _matrix(draw):
    entries = [draw.choice([0, 0, 0, draw.uniform(-1, 1)]) for _ in range(SIDE**2)]
    return torch.tensor(entries, dtype=torch.float64).view(SIDE, SIDE)


def _written_in_place(a, b):
    out = a.clone()
    out[1:3] += b[:2]
    return out.mul_(2)


# Each takes a source of constants, and gives a function from two vectors to a third.
AFFINE = [
    lambda draw: lambda a, b: a + 2 * b,
    lambda draw: lambda a, b: 1 - a / 3,
    lambda draw: lambda a, b: a.flip(0) - b.roll(2),
    lambda draw: lambda a, b: torch.cat([a[:2], b[2:5], torch.ones(1)]),
    lambda draw: lambda a, b: a - b.mean(),
    lambda draw: lambda a, b: a.cumsum(0) / SIDE,
    lambda draw: lambda a, b: functional.pad(a.diff(), (1, 0), value=2.0),
    lambda draw: lambda a, b: torch.stack([a, b], 1).view(2, SIDE).sum(0),
    lambda draw: lambda a, b: (a[:, None] + b).tril().mean(1),
    lambda draw: lambda a, b: a.view(2, 3).T.flatten() * torch.arange(SIDE),
    lambda draw: _written_in_place,
    lambda draw: lambda a, b: torch.cat([a, b]).unfold(0, 2, 2).sum(1),
    lambda draw: partial(lambda at, a, b: a[at], _index(draw)),
    lambda draw: partial(lambda at, a, b: a.index_add(0, at, b, alpha=-1), _index(draw)),
    lambda draw: partial(lambda at, a, b: a.scatter_add(0, at, b), _index(draw)),
    lambda draw: partial(lambda at, a, b: torch.where(at > 2, a, b), _index(draw)),
    lambda draw: partial(lambda m, a, b: m @ a + b @ m, _matrix(draw)),
    lambda draw: partial(lambda m, a, b: functional.linear(a[None], m, b)[0], _matrix(draw)),
    lambda draw: partial(lambda m, a, b: (a.view(3, 2) @ m[:2, :2]).flatten(), _matrix(draw)),
]
SMOOTH = [
    lambda draw: lambda a, b: a * b,
    lambda draw: lambda a, b: a.square() / 4,
    lambda draw: lambda a, b: (a / 4).exp(),
    lambda draw: lambda a, b: -a.sin(),
    lambda draw: lambda a, b: a.tanh(),
    lambda draw: lambda a, b: a / (1 + b**2),
    lambda draw: lambda a, b: (1 + a**2) ** 0.7,
    lambda draw: lambda a, b: (2 + a.square()).log(),
    lambda draw: lambda a, b: functional.softplus(a),
    lambda draw: lambda a, b: functional.logsigmoid(a),
    lambda draw: lambda a, b: a.view(2, 3).softmax(1).flatten(),
    lambda draw: lambda a, b: a.view(2, 3).logsumexp(0).repeat(2),
    lambda draw: lambda a, b: a + (a @ b) / SIDE,
    lambda draw: lambda a, b: (a.view(2, 3) @ b.view(3, 2)).flatten().repeat(2)[:SIDE],
    lambda draw: lambda a, b: torch.linalg.cross(a[:3], b[3:]).repeat(2),
    lambda draw: lambda a, b: functional.huber_loss(a, b, reduction="none"),
    lambda draw: lambda a, b: a * a.roll(1) + a.square(),
]
KINKED = [
    lambda draw: lambda a, b: a.abs(),
    lambda draw: lambda a, b: (a - 0.5).relu(),
    lambda draw: lambda a, b: torch.maximum(a, b.roll(1) + 0.1),
    lambda draw: lambda a, b: -torch.minimum(a, b.roll(1) + 0.1),
    lambda draw: lambda a, b: a.clamp(-0.4, 0.6),
    lambda draw: lambda a, b: functional.leaky_relu(a + 0.1, 0.2),
    lambda draw: lambda a, b: a.view(2, 3).max(1).values.repeat(3),
    lambda draw: lambda a, b: b + a.topk(2).values.sum(),
    lambda draw: lambda a, b: b + a.sort().values[-3:].mean(),
    lambda draw: lambda a, b: b + (a + 0.1).norm(),
    lambda draw: lambda a, b: b + a.norm(p=torch.inf),
    lambda draw: lambda a, b: torch.where(a > 0.2, a * 2, b),
    lambda draw: lambda a, b: b * (a > 0.1),
]


def program(seed, operations, depth=4):
    """A function of a vector of 2·SIDE unknowns and one of SIDE data, which gives a vector."""
    draw = random.Random(seed)
    steps = [
        (draw.choice(operations)(draw), 2 + place, draw.randrange(3 + place))
        for place in range(depth)
    ]
    steps[0] = (steps[0][0], 0, draw.choice([1, 2]))

    def function(x, data):
        values = [x[:SIDE], x[SIDE:], data]
        for operation, first, second in steps:
            values.append(operation(values[first], values[second]))
        return [values[-1]]

    return function


def gradient_of(function):
    """The map of the cost Σ sin(i)·function_i, as autograd forms it."""

    def gradient(x, data):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            cost = function(x, data)[0] @ torch.arange(1.0, SIDE + 1).sin() + 0 * x.sum()
            return list(torch.autograd.grad(cost, x))

    return gradient


def point(seed, count=None):
    generator = torch.Generator().manual_seed(seed)
    batch = () if count is None else (count,)
    return [torch.randn(*batch, size, generator=generator) for size in (2 * SIDE, SIDE)]
