"""Keeps TF32 and bfloat16 out of float32 products, convolutions and recurrent layers.

They have three digits, and a certificate counts on seven. Torch has two sets of switches for them.
The newer `fp32_precision` is a tree, in which "none" inherits, and reading gives what is inherited.
Reading an older switch raises unless it agrees with the newer ones, so both are moved together.
"""

import threading
from contextlib import ExitStack, suppress
from typing import Any

import torch

_backends: Any = torch.backends
_REDUCED = ("tf32", "bf16")
_PARENTS = (_backends, _backends.cudnn, _backends.mkldnn)
_PRODUCTS = (_backends.cuda.matmul, _backends.mkldnn.matmul)
_CUDNN_LAYERS = (_backends.cudnn.conv, _backends.cudnn.rnn)
_MKLDNN_LAYERS = (_backends.mkldnn.conv, _backends.mkldnn.rnn)


def _assign(part: Any, precision: str) -> None:
    if part is _backends.mkldnn:
        # Assigning to its attribute would set the root of the tree.
        part.set_flags(None, None, None, precision)
    elif part is _backends:
        part.set_flags(precision)
    else:
        with suppress(RuntimeError):  # torch's test utilities freeze cuDNN's switches
            part.fp32_precision = precision


def _allow_tf32_in_cudnn(allowed: bool) -> None:
    with suppress(RuntimeError):
        _backends.cudnn.allow_tf32 = allowed


def _own_precision(part: Any) -> str:
    """What to assign to `part` so that it is as now, and inherits if it does so now."""
    shown = part.fp32_precision
    with ExitStack() as restore:
        for parent in _PARENTS:
            if parent is part:
                break
            restore.callback(_assign, parent, parent.fp32_precision)
            _assign(parent, "none")
        return str(shown) if part.fp32_precision == shown else "none"


def _is_reduced(parts: tuple[Any, ...]) -> bool:
    return any(part.fp32_precision in _REDUCED for part in parts)


def _make_full(parts: tuple[Any, ...], restore: ExitStack) -> None:
    for part in parts:
        restore.callback(_assign, part, _own_precision(part))
        _assign(part, "ieee")


def _full_products(restore: ExitStack) -> None:
    _make_full(_PRODUCTS, restore)
    # With those at "ieee", the older switch can be read whatever it is.
    restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


def _full_cudnn(restore: ExitStack) -> None:
    # The older switch makes the layers inherit, so their parent is set too.
    _make_full((*_CUDNN_LAYERS, _backends.cudnn), restore)
    try:
        allowed = _backends.cudnn.allow_tf32
    except RuntimeError:  # it disagrees with "ieee"
        allowed = True
    restore.callback(_allow_tf32_in_cudnn, allowed)
    _allow_tf32_in_cudnn(False)


class _FullPrecision:
    """These settings belong to the process, so the last solve to leave restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if _is_reduced(_PRODUCTS):
                _full_products(self._restore)
            if _is_reduced(_CUDNN_LAYERS):
                _full_cudnn(self._restore)
            if _is_reduced(_MKLDNN_LAYERS):
                _make_full(_MKLDNN_LAYERS, self._restore)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._restore.close()


full_precision = _FullPrecision()
