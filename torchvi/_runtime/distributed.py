"""A team of processes on torch.distributed."""

import atexit
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .team import Team


class PeerError(RuntimeError):
    """Another rank has left the solve."""


def join(split: str, device: torch.device, runs: int) -> Team:
    """The program's process group, else torchrun's. A lone process is a team of one."""
    if not dist.is_initialized():
        if int(os.environ.get("WORLD_SIZE", 1)) == 1:
            return Team()
        dist.init_process_group("gloo")
        atexit.register(_leave)
    if split == "runs" and runs < dist.get_world_size():
        raise ValueError(
            f"split='runs' needs a run for each of the {dist.get_world_size()} processes, "
            f"got runs={runs}"
        )
    return ProcessTeam(split, device) if dist.get_world_size() > 1 else Team()


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


class ProcessTeam(Team):
    """Each solve has a group of its own. A rank that fails closes it, which wakes the others."""

    def __init__(self, split: str, device: torch.device) -> None:
        self.split = split
        self.rank = dist.get_rank()
        self.size = dist.get_world_size()
        self._group: Any = dist.new_group(
            backend="cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        )
        self._store = self._group.get_group_store()

    def _exchange(self, collective: Callable[..., Any], *arguments: Any) -> None:
        try:
            collective(*arguments, group=self._group)
        except RuntimeError as error:
            lost = str(error).partition("\n")[0]
        else:
            return
        cause = f"the connection to another rank was lost, so it was probably killed ({lost})"
        # The store may have died with the rank that held it.
        with suppress(RuntimeError):
            if self._store.check(["failure"]):
                cause = self._store.get("failure").decode()
        raise PeerError(f"rank {self.rank} stops because {cause}")

    def _reduce(self, value: Tensor, operation: Any) -> Tensor:
        reduced = value.clone(memory_format=torch.contiguous_format)
        self._exchange(dist.all_reduce, reduced, operation)
        return reduced

    def sum(self, value: Tensor, over: str) -> Tensor:
        return self._reduce(value, dist.ReduceOp.SUM) if over == self.split else value

    def max(self, value: Tensor, over: str) -> Tensor:
        return self._reduce(value, dist.ReduceOp.MAX) if over == self.split else value

    def stack(self, value: Tensor) -> Tensor:
        stacked = value.new_empty(self.size, *value.shape)
        self._exchange(dist.all_gather, list(stacked.unbind()), value.contiguous())
        return stacked

    def agree(self, values: Sequence[float]) -> list[float]:
        mine = torch.tensor(values, dtype=torch.float64, device="cpu")
        return self._reduce(mine, dist.ReduceOp.MAX).tolist()

    def any(self, flags: Tensor | bool) -> bool:
        return bool(self.agree([super().any(flags)])[0])

    def collect(self, value: Any) -> list[Any]:
        collected = [None] * self.size
        self._exchange(dist.all_gather_object, collected, value)
        return collected

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if not isinstance(error, PeerError):
                with suppress(RuntimeError):
                    cause = f"rank {self.rank} raised {type(error).__name__}: {error}"
                    self._store.compare_set("failure", "", cause)
                    # Setting does not wait for the store; reading does.
                    self._store.check(["failure"])
            raise
        finally:
            group = self._group
            self._group = None
            dist.destroy_process_group(group)
