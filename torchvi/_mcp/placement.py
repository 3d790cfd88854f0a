"""What an MCP needs to know of the solve that it belongs to."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.calling import Caller
from .._noise.draws import Draws
from .._runtime.team import Team
from .._sets import ConvexSet
from .formulation import Formulation


@dataclass(frozen=True)
class Placement:
    """Points are (runs, size), and hold all the players."""

    formulation: Formulation
    like: Tensor  # empty, in the dtype and on the device of the user's functions
    caller: Caller
    start: Tensor
    trial: Tensor  # decisions near the start, with no special structure
    project: Callable[[Tensor], Tensor]
    joint: ConvexSet | None  # the intersection of the domains and the joint set, if there is one
    hollow_sets: list[str | None]  # whose sets are not convex; None stands for the joint set
    radius: Tensor | None  # of the smoothing, by position
    examples: Draws  # the samples that checked the game
    elements: int  # about how many intermediate numbers one evaluation makes
    room: int  # how many pairs of a point and a sample may be evaluated at once
    is_traceable: bool
    team: Team
    seed: int

    @property
    def eps(self) -> float:
        return torch.finfo(self.like.dtype).eps

    def random(self, shape: tuple[int, ...], *key: object) -> Tensor:
        """Numbers in [−1, 1] that depend on the seed and the key alone."""
        digest = hashlib.blake2b(repr((self.seed, *key)).encode(), digest_size=7).digest()
        generator = torch.Generator("cpu").manual_seed(int.from_bytes(digest))
        numbers = torch.empty(shape, dtype=torch.float32, device="cpu")
        return numbers.uniform_(-1, 1, generator=generator).to(self.like.device)
