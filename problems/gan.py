"""A Wasserstein GAN with a gradient penalty, which learns a tilted Gaussian in the plane."""

import torch
from torch import Tensor, nn

import torchvi as vi

MEAN = vi.Constant([2.0, -1.0])
MIXING = vi.Constant([[1.0, 0.6], [0.0, 0.5]])


def real(count: int) -> Tensor:
    normal = torch.randn(count, 2)
    return normal @ MIXING.like(normal) + MEAN.like(normal)


def _network(width: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def game(width: int = 32, penalty: float = 1.0) -> vi.Game:
    generator = _network(width, 2)
    critic = _network(width, 1)

    def fake(x: dict[str, Tensor], xi: dict[str, Tensor]) -> Tensor:
        return vi.with_weights(generator, x["generator"])(xi["latent"])

    def generator_cost(x: dict[str, Tensor], xi: dict[str, Tensor]) -> Tensor:
        return -vi.with_weights(critic, x["critic"])(fake(x, xi)).mean()

    def critic_cost(x: dict[str, Tensor], xi: dict[str, Tensor]) -> Tensor:
        score = vi.with_weights(critic, x["critic"])
        made = fake(x, xi).detach()
        between = torch.lerp(made, xi["real"], xi["share"]).requires_grad_()
        (slope,) = torch.autograd.grad(score(between).sum(), between, create_graph=True)
        # A penalty on any slope lets the critic come to rest where the two samples agree.
        return (score(made) - score(xi["real"])).mean() + penalty * slope.square().sum(1).mean()

    players = {
        "generator": vi.Player(generator_cost, start=generator),
        "critic": vi.Player(critic_cost, start=critic),
    }
    noise = {
        "real": real,
        "latent": lambda count: torch.randn(count, 2),
        "share": lambda count: torch.rand(count, 1),
    }
    return vi.Game(players, noise=noise, batched=True)


def mismatch(generator: nn.Module) -> float:
    """The largest error in the mean and the covariance of what a trained generator makes."""
    like = next(generator.parameters())
    with torch.no_grad():
        made = generator(torch.randn(20_000, 2, dtype=like.dtype, device=like.device))
    covariance = MIXING.like(made).T @ MIXING.like(made)
    errors = made.mean(0) - MEAN.like(made), made.T.cov() - covariance
    return max(float(error.abs().max()) for error in errors)


# What the command line uses, unless its flags say otherwise.
SOLVE_OPTIONS = {"steps": 2000}
