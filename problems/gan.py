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
    def losses(x: dict[str, nn.Module], batch: dict[str, Tensor]) -> dict[str, Tensor]:
        critic = x["critic"]
        made = x["generator"](batch["latent"])
        score = critic(made).mean()
        between = torch.lerp(made.detach(), batch["real"], batch["share"]).requires_grad_()
        (slope,) = torch.autograd.grad(critic(between).sum(), between, create_graph=True)
        # A penalty on any slope lets the critic come to rest where the two samples agree.
        steepness = penalty * slope.square().sum(1).mean()
        return {"generator": -score, "critic": score - critic(batch["real"]).mean() + steepness}

    players = {"generator": _network(width, 2), "critic": _network(width, 1)}
    noise = {
        "real": real,
        "latent": lambda count: torch.randn(count, 2),
        "share": lambda count: torch.rand(count, 1),
    }
    return vi.Game.from_losses(losses, players, noise=noise)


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
