"""How the costs meet many points and samples: under vmap, or a whole batch at a time."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._model.game import Game
from .._model.modules import Buffers, Owned, buffers_of, owning
from .._model.tails import Visit, Windows, remembering
from .._noise.draws import Draws
from .._noise.nested import leaves, merged, rebuild
from .._runtime.randomness import lent

Function = Callable[..., Tensor]
Decisions = Mapping[str, Tensor]


def over(function: Function, size: int, batched: tuple[bool, ...]) -> Function:
    """Map `function` over the first axis of some arguments. An axis of 1 needs no vmap."""
    if size > 1:
        return torch.vmap(function, tuple(0 if flag else None for flag in batched))

    def once(*arguments: Tensor) -> Tensor:
        pairs = zip(arguments, batched, strict=True)
        return function(*(value.squeeze(0) if flag else value for value, flag in pairs))[None]

    return once


class Caller:
    """For costs of one sample, which is nested as `example` is.

    `cases` has what each run's costs get as `xi`, beside any noise, along a first axis. A function
    gets the tensors of its run's case before those of its sample.
    """

    # How many samples a cost must be given at a time, if that matters.
    batch: int | None = None

    def __init__(self, game: Game, example: Any, cases: Any) -> None:
        self.game = game
        self._example = example
        self._cases = cases
        self.data: Draws = () if cases is None else tuple(leaves(cases))
        # By run, player and member.
        self.buffers: list[dict[str, list[Buffers]]] = []
        # By run, if CVaR is taken from batches.
        self.windows: list[Windows] = []

    def over(self, function: Function, size: int, batched: tuple[bool, ...]) -> Function:
        return over(function, size, batched)

    def of_runs(self, runs: slice) -> "Caller":
        some = copy.copy(self)
        some.data = tuple(leaf[runs] for leaf in self.data)
        some.buffers = self.buffers[runs]
        some.windows = self.windows[runs]
        return some

    def with_data(self, data: Draws) -> "Caller":
        other = copy.copy(self)
        other.data = data
        return other

    def data_for(self, count: int) -> Draws:
        """Groups of samples, and probes, may come as further copies of the runs."""
        copies = count // len(self.data[0]) if self.data else 1
        return self.data if copies == 1 else tuple(torch.cat([v] * copies) for v in self.data)

    def case(self, sample: Draws) -> Any:
        return rebuild(self._cases, iter(sample)) if self.data else None

    def xi(self, sample: Draws) -> Any:
        noise = sample[len(self.data) :]
        return merged(rebuild(self._example, iter(noise)) if noise else None, self.case(sample))

    def perturbations(self, drawn: Tensor) -> Tensor:
        """Those of radius 1, (samples, runs, n), from the last of the draws."""
        return drawn

    def on_draws(
        self, function: Function, given: Sequence[Tensor], noise: Draws, *, moved: bool = False
    ) -> Tensor:
        """`function(*given, *sample)` for each sample and run: (samples, runs, ...).

        Each of `given` is (runs, ...), or (samples, runs, ...) if `moved`.
        """
        runs = given[0].shape[int(moved)]
        tensors = (*given, *self.data_for(runs), *noise)
        each = over(function, runs, (True,) * len(tensors))
        if not noise and not moved:
            return each(*tensors)[None]
        flags = (moved,) * len(given) + (False,) * len(self.data) + (True,) * len(noise)
        return over(each, len(given[0] if moved else noise[0]), flags)(*tensors)

    def calling(
        self, own: Decisions, x: Decisions, noise: Draws, *, of_costs: bool = True
    ) -> AbstractContextManager[Any]:
        """The context of one call of the costs or the constraints. It gives their `xi`."""
        return nullcontext(self.xi(noise))

    def learning(self) -> AbstractContextManager[Any]:
        """Within this, calls update the windows, and those of the costs the players' buffers."""
        return nullcontext()

    def looking_ahead(self) -> AbstractContextManager[Any]:
        """Within this, calls are on the batch that was last learnt from."""
        return nullcontext()

    @contextmanager
    def on_copies(self) -> Iterator[list[dict[str, list[Buffers]]]]:
        """Within this, the buffers are copies, which it gives."""
        own = self.buffers, self.windows
        self.buffers, self.windows = copy.deepcopy(own)
        try:
            yield self.buffers
        finally:
            self.buffers, self.windows = own

    def use_buffers(self, buffers: list[dict[str, list[Buffers]]]) -> None:
        self.buffers = buffers

    def use_windows(self, windows: list[Windows]) -> None:
        self.windows = windows

    def use_data(self, data: Draws) -> None:
        self.data = data

    def observing(self, run: int, x: Decisions) -> AbstractContextManager[Any]:
        """Within this, the players' networks have copies of that run's buffers."""
        return nullcontext()


class BatchCaller(Caller):
    """For costs of a batch. They run under plain autograd, for one point and run after another."""

    def __init__(
        self, game: Game, example: Any, cases: Any, batch: int, runs: int, like: Tensor
    ) -> None:
        super().__init__(game, example, cases)
        self.batch = batch
        self._device = like.device
        self.buffers = [
            {
                name: [buffers_of(player._module, like) for _ in range(player._members)]
                for name, player in game.players.items()
                if player._module is not None and next(player._module.buffers(), None) is not None
            }
            for _ in range(runs)
        ]
        risks = [player.risk for player in game.players.values()]
        risks += [each.risk for each in game._named_constraints]
        self.windows = [{} for _ in range(runs) if any(risk and risk.weight for risk in risks)]
        # The perturbation that a seed stands for, under smoothing.
        self.perturbation_of: Callable[[int], Tensor] | None = None
        # Whether the costs draw from torch's generator, or even from NumPy's or Python's.
        self.random = self.foreign = False
        # Whether they call autograd, which may be for a gradient in any decision.
        self.differentiates = False
        self._run = 0
        self._visit = Visit.ASIDE

    def over(self, function: Function, size: int, batched: tuple[bool, ...]) -> Function:
        def looped(*arguments: Tensor) -> Tensor:
            pairs = zip(arguments, batched, strict=True)
            columns = [value.unbind() if flag else [value] * size for value, flag in pairs]
            return torch.stack([function(*row) for row in zip(*columns, strict=True)])

        return looped if size > 1 else over(function, 1, batched)

    def perturbations(self, drawn: Tensor) -> Tensor:
        """A batch shares one. It may be as long as a network, so the draws hold only its seed."""
        if drawn.is_floating_point():
            return drawn[:1]
        assert self.perturbation_of is not None
        each = [self.perturbation_of(seed) for seed in drawn[0].tolist()]
        return (each[0][None] if len(each) == 1 else torch.stack(each))[None]

    def on_draws(
        self, function: Function, given: Sequence[Tensor], noise: Draws, *, moved: bool = False
    ) -> Tensor:
        """The axis of samples has one entry, which is the batch's."""
        keeps_graph = torch.is_grad_enabled()
        values = []
        with torch.enable_grad():
            if self.differentiates:
                given = [v if v.requires_grad else v.detach().requires_grad_() for v in given]
            rows = [v.squeeze(0) for v in given] if moved else given
            runs = [(v.squeeze(0),) if len(v) == 1 else v.unbind() for v in rows]
            for run, row in enumerate(zip(*runs, strict=True)):
                # Groups of samples come as further copies of the runs.
                self._run = run % len(self.buffers)
                case = (leaf[run % len(leaf)] for leaf in self.data)
                value = function(*row, *case, *(leaf[:, run] for leaf in noise))
                values.append(value if keeps_graph else value.detach())
        return values[0][None, None] if len(values) == 1 else torch.stack(values)[None]

    @contextmanager
    def calling(
        self, own: Decisions, x: Decisions, noise: Draws, *, of_costs: bool = True
    ) -> Iterator[Any]:
        with ExitStack() as context:
            if self.random:
                *data, seeds = noise
                noise = tuple(data)
                context.enter_context(lent(seeds.tolist()[0], self._device, foreign=self.foreign))
            if self.buffers[0]:
                copies = not (of_costs and self._visit is Visit.FIRST)
                context.enter_context(self._owning(self._run, own, x, copies=copies))
            if self.windows:
                context.enter_context(remembering(self.windows[self._run], self._visit))
            yield self.xi(noise)

    def learning(self) -> AbstractContextManager[Any]:
        return self._visiting(Visit.FIRST)

    def looking_ahead(self) -> AbstractContextManager[Any]:
        return self._visiting(Visit.AGAIN)

    @contextmanager
    def _visiting(self, visit: Visit) -> Iterator[None]:
        self._visit = visit
        try:
            yield
        finally:
            self._visit = Visit.ASIDE

    def observing(self, run: int, x: Decisions) -> AbstractContextManager[Any]:
        return self._owning(run, x, copies=True)

    def _owning(self, run: int, *points: Decisions, copies: bool) -> AbstractContextManager[Any]:
        owned = []
        for name, members in self.buffers[run].items():
            module = self.game.players[name]._module
            assert module is not None
            for index, buffers in enumerate(members):
                weights = [point[name].reshape(len(members), -1)[index] for point in points]
                kept = {key: value.clone() for key, value in buffers.items()} if copies else buffers
                owned.append(Owned(module, weights, kept))
        return owning(owned)
