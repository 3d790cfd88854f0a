"""Lends the global generators to code that takes no generator of its own."""

import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

# The generators belong to the process, so solves in several threads take turns.
_turn = threading.RLock()


@contextmanager
def lent(seed: int, device: torch.device, *, foreign: bool) -> Iterator[None]:
    """Seed torch's generators, and NumPy's and Python's if `foreign`. Then restore them."""
    with _turn, ExitStack() as restore:
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        if device.type not in ("cpu", "meta"):
            module = torch.get_device_module(device)
            restore.callback(module.set_rng_state, module.get_rng_state(device), device)
            module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        if foreign:
            restore.callback(np.random.set_state, np.random.get_state())
            restore.callback(random.setstate, random.getstate())
            np.random.seed(seed % 2**32)
            random.seed(seed)
        yield


def fingerprint(device: torch.device) -> tuple[object, ...]:
    """Changes with every draw from a global generator. Its first part is torch's."""
    states = [torch.get_rng_state()]
    if device.type not in ("cpu", "meta"):
        states.append(torch.get_device_module(device).get_rng_state(device))
    _, words, *place = np.random.get_state()
    return [state.numpy().tobytes() for state in states], bytes(words), place, random.getstate()  # type: ignore[arg-type]
