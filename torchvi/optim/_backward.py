from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn


def backward(
    losses: Sequence[Tensor],
    players: torch.optim.Optimizer | Sequence[nn.Module | Tensor | Iterable[Tensor]],
) -> None:
    """Set each player's `.grad` to the gradient of its own loss.

    One backward pass of the summed losses would add the other players' gradients too, which
    solves a different problem. `players` is an optimizer, whose groups are the players, or a list
    of modules, tensors or lists of tensors. Earlier gradients are replaced.

    >>> x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    >>> backward([x * y, -x * y], [x, y])
    >>> x.grad.item(), y.grad.item()
    (1.0, -1.0)
    """
    if isinstance(players, torch.optim.Optimizer):
        players = [group["params"] for group in players.param_groups]
    if len(losses) != len(players):
        raise ValueError(f"got {len(losses)} losses for {len(players)} players")
    for index, (loss, player) in enumerate(zip(losses, players, strict=True)):
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError(f"the loss of player {index} must be a scalar tensor, got {loss!r}")
        owned = [tensor for tensor in _parameters(player) if tensor.requires_grad]
        if not owned:
            continue
        gradients: Sequence[Tensor | None] = [None]
        if loss.requires_grad:
            more = index < len(losses) - 1
            gradients = torch.autograd.grad(loss, owned, retain_graph=more, allow_unused=True)
        if all(gradient is None for gradient in gradients):
            raise ValueError(f"the loss of player {index} does not depend on its own parameters")
        for tensor, gradient in zip(owned, gradients, strict=True):
            # Autograd may return an expanded view, which in-place clipping cannot write to.
            tensor.grad = None if gradient is None else gradient.clone()


def _parameters(player: nn.Module | Tensor | Iterable[Tensor]) -> Iterable[Tensor]:
    if isinstance(player, nn.Module):
        return player.parameters()
    return [player] if isinstance(player, Tensor) else player
