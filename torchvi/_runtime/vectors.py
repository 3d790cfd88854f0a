"""Small operations on batches of vectors, which lie along the last axis."""

import torch
from torch import Tensor


def largest(values: Tensor) -> Tensor:
    """‖v‖∞ for each vector, with the axis kept and without a copy. NaN stays."""
    # These two passes take a quarter of the time of `aminmax`, or of `vector_norm`.
    most = values.amax(-1, keepdim=True)
    least = values.amin(-1, keepdim=True)
    return most.maximum(-least).abs()


def inf_norm(values: Tensor) -> Tensor:
    """As `largest`, with NaN counted as infinite."""
    return largest(values).nan_to_num(torch.inf, torch.inf)


def norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=-1, keepdim=True)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """a / b, where nothing over nothing is 0."""
    return torch.where(a == 0, 0.0, a / b)


def finite(values: Tensor) -> Tensor:
    """With 0 in place of what is NaN or infinite."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def positive_or(values: Tensor, otherwise: Tensor | float) -> Tensor:
    """A size, or a stand-in for it where it is zero."""
    return torch.where(values > 0, values, otherwise)


def repeated(value: float, like: Tensor) -> Tensor:
    """As `full_like`, but with one number in memory. It must not be written to."""
    return like.new_full((), value).expand_as(like)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Along the last axis, which stays. A product of matrices makes no temporary."""
    if a.numel() == a.shape[-1]:
        return a[..., None, :].matmul(b[..., None])[..., 0]
    return torch.linalg.vecdot(a, b)[..., None]


def padded(values: Tensor, size: int) -> Tensor:
    """With zeros at the end, up to this size."""
    return torch.nn.functional.pad(values, (0, size - values.shape[-1]))
