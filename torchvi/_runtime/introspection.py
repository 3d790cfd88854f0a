"""What torchvi asks torch about its tensors and operations, without relying on a private name."""

from typing import Any

import torch
from torch import Tensor


def is_batched(tensor: Tensor) -> bool:
    """Whether it differs along the batch of a vmap around this call, whose axis it then hides."""
    return torch.func.debug_unwrap(tensor, recurse=False).ndim > tensor.ndim


def version_of(tensor: Tensor) -> int:
    """A number that changes when the tensor is edited in place."""
    version = getattr(tensor, "_version", None)
    return hash(repr(tensor.detach().to_dense().tolist())) if version is None else int(version)


def schema_of(operation: Any) -> Any:
    """The declaration of one of torch's operations, or None for any other function."""
    if (schema := getattr(operation, "_schema", None)) is not None:
        return schema
    if not hasattr(operation, "overloadpacket"):
        return None
    # This way is public, but it also builds a Python signature, which is slow.
    from torch.fx.operator_schemas import get_signature_for_torch_op

    _, schemas = get_signature_for_torch_op(operation, return_schemas=True)
    return schemas[0] if schemas else None


def writes_in_place(operation: Any) -> bool:
    schema = schema_of(operation)
    return schema is not None and bool(schema.is_mutable)
