"""Checks a graph against the function that it was traced from.

A trace loses a custom `backward` and a `no_grad`, keeps the Python numbers that it saw, and does
not notice a captured name that is bound to another tensor. Each of those shows here.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Function = Callable[..., Sequence[Tensor]]


def agrees(
    program: Function,
    function: Function,
    inputs: Sequence[Tensor],
    variables: int | None = None,
    captured: Sequence[Tensor] = (),
) -> bool:
    """Whether the values are the same, and the gradients in the first `variables` inputs and in
    the `captured` tensors.

    Where the function's own are not finite, the graph's may be anything.
    """
    expected = _values_and_gradients(function, inputs, variables, captured)
    try:
        found = _values_and_gradients(program, inputs, variables, captured)
    except RuntimeError:
        return False
    return all(is_close(*pair) for pair in zip(found, expected, strict=True))


def is_close(found: Tensor, expected: Tensor) -> bool:
    """To about half the digits, which a rewritten sum keeps even if it cancels."""
    if found.shape != expected.shape:
        return False
    known = expected.isfinite()
    if not known.any():
        return True
    size = expected[known].abs().max()
    tolerance = torch.finfo(expected.dtype).eps ** 0.55 * size
    return bool(((found - expected)[known].abs() <= tolerance).all())


def _values_and_gradients(
    function: Function, inputs: Sequence[Tensor], variables: int | None, captured: Sequence[Tensor]
) -> list[Tensor]:
    given = [each.detach() for each in inputs]
    leaves = [each.requires_grad_() for each in given[:variables] if each.is_floating_point()]
    with torch.enable_grad():
        outputs = list(function(*given))
        if not leaves:
            return [output.detach() for output in outputs]
        flat = torch.cat([output.reshape(-1) for output in outputs])
        # Unlike weights keep the errors of two rows from cancelling.
        weights = 1.5 + torch.arange(len(flat), device=flat.device).to(flat.dtype).sin()
        total = (weights * flat).sum() + 0 * leaves[0].sum()
        gradients = torch.autograd.grad(
            total, [*leaves, *captured], retain_graph=bool(captured), materialize_grads=True
        )
    return [*(output.detach() for output in outputs), *gradients]
