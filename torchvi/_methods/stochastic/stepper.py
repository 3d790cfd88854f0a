"""One torch optimizer and its scheduler, whose parameters are views of a solve's point."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

Factory = Callable[..., optim.Optimizer | tuple[optim.Optimizer, LRScheduler]]
# These treat each number by itself, so one of them can serve many runs.
_ELEMENTWISE = (
    *(optim.SGD, optim.ASGD, optim.Rprop, optim.RMSprop, optim.Adagrad, optim.Adadelta),
    *(optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam),
)


class Place(NamedTuple):
    """A parameter's coordinates in the point, and the shape that the optimizer sees."""

    span: slice
    shape: tuple[int, ...]

    def of(self, points: Tensor) -> Tensor:
        return points[:, self.span].view(self.shape)


class Group(NamedTuple):
    places: list[Place]
    lr: float | None = None
    # For torchvi's own optimizers, which project their inner points too.
    projection: Callable[[Tensor], Tensor] | None = None


class Stepper:
    """`x` holds the points of its runs. The optimizer changes them in place."""

    def __init__(self, factory: Factory, groups: list[Group], x: Tensor) -> None:
        self.groups = groups
        self._places = [place for group in groups for place in group.places]
        self._views = [place.of(x) for place in self._places]
        self._parameters = [view.detach().requires_grad_() for view in self._views]
        parameters = iter(self._parameters)
        given = [{"params": [next(parameters) for _ in group.places]} for group in groups]
        rates = [{} if group.lr is None else {"lr": group.lr} for group in groups]
        made = factory([group | rate for group, rate in zip(given, rates, strict=True)])
        self.optimizer, self._scheduler = _checked(made)
        for group, handed in zip(groups, given, strict=True):
            self._finish(group, handed["params"])
        self._settings = self._present_settings()

    def _finish(self, group: Group, parameters: list[Tensor]) -> None:
        """The factory may have regrouped the parameters."""
        for own in self.optimizer.param_groups:
            if not {*map(id, own["params"])} & {*map(id, parameters)}:
                continue
            if group.projection is not None:
                own["projection"] = group.projection
            rate = own.get("initial_lr", own.get("lr"))
            if group.lr is not None and (rate is None or float(rate) != group.lr):
                raise ValueError(
                    f"lr={group.lr} was asked for, but the method's {self._name} starts from "
                    f"{rate}; set the rate in one place only"
                )

    @property
    def _name(self) -> str:
        return type(self.optimizer).__name__

    @property
    def is_elementwise(self) -> bool:
        optimizer = self.optimizer
        has_hooks = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
        is_changed = has_hooks or "step" in vars(optimizer) or optimizer.defaults.get("fused")
        return type(optimizer) in _ELEMENTWISE and not is_changed

    def step(self, evaluate: Callable[[bool], Tensor]) -> None:
        """`evaluate(is_first)` gives the map at the present point."""
        calls = 0

        def closure() -> Tensor:
            nonlocal calls
            self._write_back()
            if calls or not is_filled:
                self._fill(evaluate(not calls))
            calls += 1
            return self._views[0].new_zeros(())

        # Hooks before the step expect the gradients, as they would find them in a plain loop.
        is_filled = bool(self.optimizer._optimizer_step_pre_hooks)
        if is_filled:
            self._fill(evaluate(True))
        self.optimizer.step(closure)  # type: ignore[arg-type]
        if not (calls or is_filled):
            raise TypeError(f"{self._name}.step must call the closure that fills its gradients")
        self._write_back()
        if self._scheduler is not None:
            self._scheduler.step()

    def _fill(self, value: Tensor) -> None:
        for parameter, place in zip(self._parameters, self._places, strict=True):
            parameter.grad = place.of(value)

    def _write_back(self) -> None:
        """An optimizer may give a parameter new data, rather than write into it."""
        for parameter, view in zip(self._parameters, self._views, strict=True):
            if not parameter.is_set_to(view):
                parameter.data = view.copy_(parameter.detach())

    def write_rates(self, rates: Tensor) -> None:
        """Into a tensor like `x`."""
        groups = self.optimizer.param_groups
        by_parameter = {id(p): group.get("lr") or 0 for group in groups for p in group["params"]}
        for parameter, place in zip(self._parameters, self._places, strict=True):
            rates[:, place.span] = by_parameter.get(id(parameter), 0)

    def _present_settings(self) -> dict[str, str]:
        """The numbers and names among those of the optimizer and the scheduler."""
        groups = self.optimizer.param_groups
        found = {key: [group.get(key) for group in groups] for key in groups[0] if key != "params"}
        scheduler = self._scheduler
        for key, value in scheduler.state_dict().items() if scheduler else ():
            found[f"the scheduler's {key}"] = [value]
        return {
            "optimizer": self._name,
            "scheduler": type(scheduler).__name__ if scheduler else "None",
            **{key: _written(values) for key, values in found.items() if _is_plain(values)},
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "optimizer": self.optimizer.state_dict(),
            "scheduler": self._scheduler and self._scheduler.state_dict(),
            "settings": self._settings,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        if self._scheduler is not None and state.get("scheduler"):
            self._scheduler.load_state_dict(state["scheduler"])

    def prepare_resume(self, state: dict[str, Any], steps: int) -> None:
        """The state of a stored run would silently replace what the factory has set now."""
        for key, then in state.get("settings", {}).items():
            if (now := self._settings.get(key, then)) != then:
                raise ValueError(
                    f"the checkpoint was made with {key}={then}, not {key}={now}. It was left as "
                    "it is; to go on from its point with other settings, pass its folder as start="
                )
        if "settings" not in state:
            self._warn_of_stored_rate(state["optimizer"]["param_groups"][0])
        if self._scheduler is None and "initial_lr" in self.optimizer.param_groups[0]:
            # The factory has tied a scheduler to the steps itself. Without gradients a step
            # changes nothing, and brings that up to date.
            for _ in range(steps):
                self.optimizer.step(lambda: None)  # type: ignore[arg-type, return-value]

    def _warn_of_stored_rate(self, stored: dict[str, Any]) -> None:
        """Before version 5 a checkpoint has the last rate alone, which the steps may have set."""
        fresh = self.optimizer.param_groups[0]
        then, now = (group.get("initial_lr", group.get("lr")) for group in (stored, fresh))
        if then != now and type(self.optimizer) in _ELEMENTWISE:
            warnings.warn(f"the run goes on with its stored lr={then}, not lr={now}", stacklevel=2)


def _checked(made: Any) -> tuple[optim.Optimizer, LRScheduler | None]:
    optimizer, scheduler = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(optimizer, optim.Optimizer) or not isinstance(scheduler, LRScheduler | None):
        raise TypeError(
            f"method must return a torch optimizer, or one and its scheduler, got {made!r}"
        )
    if isinstance(scheduler, ReduceLROnPlateau):
        raise TypeError(
            "a scheduler is stepped after each step without an argument, and ReduceLROnPlateau "
            "needs a loss that ought to fall, which a game does not have; use one of the step count"
        )
    if scheduler is not None and scheduler.optimizer is not optimizer:
        raise ValueError("the scheduler that method returned belongs to another optimizer")
    return optimizer, scheduler


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, bool | int | float | str | Tensor | None)


def _written(values: list[Any]) -> str:
    """The groups' values, or the one that they share."""
    texts = [str(value.tolist() if torch.is_tensor(value) else value) for value in values]
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"
