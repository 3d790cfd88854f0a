"""Tries the user's functions once, so that a mistake is named before the first step."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._noise.nested import leaves, mapped, rebuild
from .decisions import Decisions, NoSuchName
from .game import Game
from .losses import Losses
from .modules import watching
from .players import Map, Participant, Population
from .recorder import Recorder

_ROWS_TRIED = 4
_MISFIT = re.compile(
    r"size of tensor|size mismatch|shapes? |tensor size|out of bounds|invalid index"
)
_BATCHED = "make the game with batched=True"
_ONE_SAMPLE = "more than 1 value per channel"  # batch norm raises a ValueError for it
_IN_PLACE = "changes its argument in place; write x = x + 1 for x += 1"
_REMEDIES = {
    "solve cannot run inside": (
        "calls solve, and an inner solve cannot run within a cost. Make its players part of this "
        "game, solve it beforehand, or optimise over it with differentiable=True in your own loop"
    ),
    "data-dependent control flow": (
        "branches on a tensor, as `if` and Python's max do; write torch.where(condition, a, b) or "
        "torch.maximum"
    ),
    ".item()": "calls .item(), float() or math; keep values as tensors and use torch functions",
    "numpy()": "uses NumPy on a tensor; use the torch function of the same name",
    "data pointer": "uses NumPy or .tolist() on a tensor; use torch functions",
    "`data` under vmap": "writes weights into a module; call vi.with_weights(module, x[name])",
    "'NoneType'": "computes with None; xi is None unless the game has noise=",
    "dynamic shape": "indexes with a mask; multiply by it, or use torch.where",
    "random operation": "draws random numbers; give them to the game as noise=",
    "inplace arithmetic": "writes into a tensor; build a new one with torch.stack or torch.where",
    "in-place operation": _IN_PLACE,
    "does not require grad": "calls autograd itself; use torch.func.grad",
    "requires_grad_()": "calls autograd itself; use torch.func.grad",
    "'Variables'": 'computes with a dict of variables; pick one, as in x[name]["output"]',
    _ONE_SAMPLE: "applies batch norm to one sample; call .eval() on the module",
}
# What else helps, in a game that can be batched.
_IF_BATCHED = {
    "data-dependent control flow": f", or {_BATCHED}",
    ".item()": f", or, if that number needs no gradient, {_BATCHED}",
    "dynamic shape": f", or {_BATCHED}",
    "random operation": f", or, for dropout, {_BATCHED}",
    "inplace arithmetic": f", or {_BATCHED}",
    "does not require grad": f", or {_BATCHED}",
    "requires_grad_()": f", or {_BATCHED}",
    _ONE_SAMPLE: f", or {_BATCHED}, and give it batches of two or more",
}


class GameError(ValueError):
    """A mistake in a user's function, which the command line points at."""

    def __init__(self, message: str, function: object) -> None:
        named = inspect.unwrap(function)  # type: ignore[arg-type]
        code = getattr(inspect.unwrap(getattr(named, "func", named)), "__code__", None)
        place = f" (defined at {code.co_filename}:{code.co_firstlineno})" if code else ""
        super().__init__(message + place)

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


def _remedy(error: Exception, game: Game, like: Tensor, xi: Any) -> str | None:
    text = str(error)
    if isinstance(error, NoSuchName):
        return f"asks for a wrong name: {error.args[0]}"
    if not isinstance(error, RuntimeError | TypeError) and _ONE_SAMPLE not in text:
        return None
    lowered = text.lower()
    if "float" in lowered and "double" in lowered:
        return (
            f"mixes float32 and float64 tensors in a {like.dtype} solve; convert what it captures "
            f"with .to({like.dtype}) or vi.Constant, or pass the other dtype= to solve"
        )
    if "same device" in lowered or "expected device" in lowered:
        return f"uses a tensor that is not on {like.device}; move it there, or use vi.Constant"
    sign = next((sign for sign in _REMEDIES if sign in text), None)
    if sign is None or (sign == "'NoneType'" and xi is not None):
        return None
    may_batch = not game._has_recourse_or_risk
    return _REMEDIES[sign] + _IF_BATCHED.get(sign, "") * may_batch


@contextmanager
def explained(
    game: Game,
    who: str,
    function: object,
    like: Tensor,
    xi: Any = None,
    otherwise: str | None = None,
    *,
    shapes: Any = None,
) -> Iterator[None]:
    try:
        yield
    except GameError:
        raise
    except Exception as error:
        remedy = _remedy(error, game, like, xi) or (
            otherwise and otherwise.format(_first_line(error))
        )
        if remedy is None and shapes is not None and _MISFIT.search(str(error)):
            known = mapped(
                lambda leaf: [*leaf.shape], {"x": shapes, "xi": {} if xi is None else xi}
            )
            remedy = f"combines shapes that do not fit ({_first_line(error)}); it is given {known}"
        if remedy is None:
            error.add_note(f"This was raised by {who}.")
            if isinstance(error, KeyError) and isinstance(xi, dict):
                error.add_note(f"The keys of xi are {list(xi)}.")
            raise
        raise GameError(f"{who} {remedy}", function) from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:120]


def vectorised(function: Callable[..., Any], values: Any, recorder: Recorder) -> None:
    """Call `function(values)` as a solve will: under vmap."""

    def call(*tensors: Tensor) -> Tensor:
        rebuilt = rebuild(values, iter(tensors))
        recorder.know(tensors)
        with recorder:
            function(rebuilt)
        return tensors[0]

    torch.vmap(call)(*(torch.stack([leaf, leaf]) for leaf in leaves(values)))
    recorder.forget_intermediates()


def audit_constraints(game: Game, x: dict[str, Tensor], recorder: Recorder) -> list[int]:
    """The numbers of shared inequalities and equalities."""
    function = game.shared or game.shared_equal
    if function is None:
        return [0, 0]
    for each in filter(None, (game.shared, game.shared_equal)):
        check_signature("the shared constraint", each, ("x",), "it cannot depend on the noise")
    with (
        explained(game, "the shared constraint", function, next(iter(x.values()))),
        torch.enable_grad(),
    ):
        point = Decisions({name: value.clone().requires_grad_() for name, value in x.items()})
        values = game._shared_values(point)
        if not game.batched:
            vectorised(game._shared_values, x, recorder)
    if any(len(part) and not part.requires_grad for part in values):
        raise GameError("the shared constraint does not depend on x by torch operations", function)
    return [len(part) for part in values]


def audit_players(
    game: Game,
    names: list[str],
    x: dict[str, Tensor],
    xi: Any,
    recorder: Recorder,
    *,
    named: Callable[[dict[str, Tensor]], dict[str, Any]],
    by_values: bool,
) -> Iterator[tuple[str, Tensor]]:
    """Gives each one's cost, with its graph. `named` unpacks the variables of the vectors `x`."""
    if game._losses is not None:
        yield from _audit_losses(game, game._losses, x, xi, recorder, named, by_values).items()
        return
    for name in names:
        yield name, _audit_player(game, name, x, xi, recorder, named=named, by_values=by_values)


def _audit_losses(
    game: Game,
    losses: Losses,
    x: dict[str, Tensor],
    xi: Any,
    recorder: Recorder,
    named: Callable[[dict[str, Tensor]], dict[str, Any]],
    by_values: bool,
) -> dict[str, Tensor]:
    who = "the function of the losses"
    check_signature(who, losses.function, ("x", "batch"), "batch is None without noise")
    found = {}
    with explained(game, who, losses.function, next(iter(x.values())), xi), torch.enable_grad():
        own = {name: value.clone().requires_grad_() for name, value in x.items()}
        given = Decisions({name: value.clone() for name, value in own.items()})
        with losses.as_modules(named(given)) as called:
            with recorder:
                paid = losses.all_of(called, xi)
            recorder.forget_intermediates()
            if not all(v.is_meta or torch.equal(given[name], v) for name, v in x.items()):
                raise GameError(f"{who} {_IN_PLACE}", losses.function)
            for name in game.players:
                whose = f"the loss of player {name!r}"
                found[name] = _checked_cost(game, name, whose, paid[name], xi)
                if not by_values and _gradient(found[name].sum(), own[name]) is None:
                    advice = _how_to_depend(game, f"x[{name!r}]")
                    raise GameError(f"{whose} {advice}", losses.function)
    return found


def _audit_player(
    game: Game,
    name: str,
    x: dict[str, Tensor],
    xi: Any,
    recorder: Recorder,
    *,
    named: Callable[[dict[str, Tensor]], dict[str, Any]],
    by_values: bool,
) -> Tensor:
    player = game.players[name]

    def cost_at(own: Tensor, others: dict[str, Tensor], sample: Any = None) -> Any:
        return player._cost(name, named({name: own})[name], named(others), sample)

    who = "the map" if isinstance(player, Map) else f"the cost of player {name!r}"
    arguments = ("own", "x", "xi") if isinstance(player, Population) else ("x", "xi")
    check_signature(who, player.cost, arguments, "xi is None without noise")
    shown = None if (parts := named(x)) is x else parts
    with explained(game, who, player.cost, x[name], xi, shapes=shown), torch.enable_grad():
        own = x[name].clone().requires_grad_()
        rest = Decisions({key: value.clone() for key, value in x.items()})
        for key in rest if game.batched else [name] * isinstance(player, Population):
            rest[key].requires_grad_()
        with recorder if game.batched else nullcontext(), _hinting(game, xi):
            cost = cost_at(own.clone(), rest, xi)
        cost = _checked_cost(game, name, who, cost, xi)
        if not own.is_meta and not all(torch.equal(rest[key], x[key]) for key in x):
            raise GameError(f"{who} {_IN_PLACE}", player.cost)
        if not game.batched:
            noise = [] if xi is None else [xi]
            batch = f"; {_BATCHED}" * (not game._has_recourse_or_risk)
            with explained(game, who, player.cost, own, xi, "cannot run under vmap ({})" + batch):
                vectorised(
                    lambda values: cost_at(*values),
                    [x[name], x, *noise],
                    recorder,
                )
        recorder.forget_intermediates()
        if not by_values and _gradient(cost.sum(), own) is None:
            mine = "`own`" if isinstance(player, Population) else f"x[{name!r}]"
            raise GameError(f"{who} {_how_to_depend(game, mine)}", player.cost)
        if isinstance(player, Population) and not own.is_meta:
            check_rows(who, name, player, cost, own, rest[name], player.cost)
    return cost


def _how_to_depend(game: Game, mine: str) -> str:
    networks = ", and call a network through vi.with_weights" * (game._losses is None)
    words = (
        f"does not depend on its own decision; compute it from {mine} with torch operations, "
        f"without detach() or torch.tensor(){networks}."
    )
    if game.batched:
        words += " If it samples actions, see 'Sampled actions' in docs/training.md."
    if game._has_recourse_or_risk:
        return f"{words} With recourse or risk, a cost that only jumps must be made continuous"
    return f'{words} If the cost only jumps, pass gradient="values"'


@contextmanager
def _hinting(game: Game, xi: Any) -> Iterator[None]:
    """A network that fails on one sample may be waiting for a batch."""
    with watching() as called:
        try:
            yield
        except Exception as error:
            if called and xi is not None and not (game.batched or game._has_recourse_or_risk):
                error.add_note(f"xi is one sample. If a module needs a batch, {_BATCHED}.")
            raise


def check_signature(who: str, function: Any, expected: tuple[str, ...], hint: str) -> None:
    try:
        inspect.signature(function).bind(*expected)
    except TypeError:
        arguments = ", ".join(expected)
        raise GameError(f"{who} must take the arguments ({arguments}); {hint}", function) from None
    except ValueError:  # built-in functions have no signature
        pass


def _checked_cost(game: Game, name: str, who: str, cost: Any, xi: Any) -> Tensor:
    """What the player minimises, if its function has returned the right shape."""
    player = game.players[name]
    if game._takes_tail(name) and isinstance(cost, Tensor):
        wanted = (len(leaves(xi)[0]), *player._stack)
        if cost.shape != wanted:
            raise GameError(
                f"{who} returned shape {tuple(cost.shape)}; under {player.risk} it must return a "
                f"value for each sample of the batch, shape {wanted}, as reduction='none' does",
                player.cost,
            )
        cost = game._measured(name, cost)
    _check_output(who, player, cost, game.batched)
    return cost  # type: ignore[no-any-return]


def _check_output(who: str, player: Participant, cost: Any, batched: bool) -> None:
    if not isinstance(cost, Tensor):
        problem = (
            f"returned a {type(cost).__name__}; it must return a tensor computed with torch "
            "operations, without .item() or float()"
        )
    elif isinstance(player, Population) and cost.shape != (player.count,):
        problem = (
            f"returned shape {tuple(cost.shape)}; it must return one cost for each member, "
            f"shape ({player.count},), so sum over the other axes only"
        )
    elif not isinstance(player, Population) and cost.numel() != 1:
        remedy = "take its mean over the batch" if batched else "add .sum()"
        problem = f"returned shape {tuple(cost.shape)}; it must return a scalar, so {remedy}"
    else:
        return
    raise GameError(f"{who} {problem}", player.cost)


def _gradient(loss: Tensor, variable: Tensor) -> Tensor | None:
    if not loss.requires_grad:
        return None
    return torch.autograd.grad(loss, variable, retain_graph=True, allow_unused=True)[0]


def check_rows(
    who: str,
    name: str,
    player: Population,
    cost: Tensor,
    own: Tensor,
    others: Tensor,
    function: object,
) -> None:
    """One backward pass is right only if cost i sees own[i], and not x[name][i]."""
    count = player.count
    noise = torch.finfo(own.dtype).eps * 1000
    for row in sorted({(count - 1) * k // (_ROWS_TRIED - 1) for k in range(_ROWS_TRIED)}):
        by_own, by_others = (
            (variable * 0 if gradient is None else gradient)
            .detach()
            .reshape(count, -1)
            .nan_to_num(0, 0, 0)
            .abs()
            .amax(1)
            for variable in (own, others)
            for gradient in [_gradient(cost[row], variable)]
        )
        slack = noise * torch.maximum(by_own.max(), by_others.max())
        by_own[row] = 0
        total = f"own + (x[{name!r}].sum(0) - x[{name!r}])"
        if by_own.max() > slack:
            raise GameError(
                f"{who} makes member {row}'s cost depend on other rows of `own`, as own.sum(0) "
                f"does; take the others from x[{name!r}], so that the total is {total}",
                function,
            )
        if by_others[row] > slack and not player.price_taking:
            raise GameError(
                f"{who} makes member {row}'s cost depend on its own row of x[{name!r}], which is "
                f"not differentiated; write the total as {total}, or pass price_taking=True if "
                "members ignore their own effect",
                function,
            )
