"""What `torchvi solve` and `torchvi study` do."""

import os
import re
import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from itertools import count
from pathlib import Path
from typing import Any

import torch

from .._api import solving
from .._model.game import Game
from .._noise import smoothing as _smoothing
from .._runtime.devices import available
from .._runtime.limits import short_of_memory
from .._solve.result import Interrupted
from .loading import load

_OWN_FLAGS = ("command", "game", "set", "json", "csv", "traceback")


def _options(arguments: Namespace) -> dict[str, Any]:
    options = {name: value for name, value in vars(arguments).items() if name not in _OWN_FLAGS}
    options["device"] = available(arguments.device)
    widest = "float32" if options["device"].type == "mps" else "float64"
    options["dtype"] = getattr(torch, options.get("dtype", widest))
    if "smoothing" in options:
        kind, radius = options["smoothing"]
        options["smoothing"] = getattr(_smoothing, kind)(radius)
    return options


@contextmanager
def _defaults(options: dict[str, Any]) -> Iterator[None]:
    """One game file serves every device and dtype, and what it prints stays out of the result."""
    with ExitStack() as restore:
        restore.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(options["dtype"])
        # Random numbers in the file, such as a network's weights, are the same on every rank
        # and after a resume.
        torch.manual_seed(0)
        if options["device"].type != "cpu":
            restore.enter_context(options["device"])
        if options["device"].type == "cuda":
            restore.enter_context(torch.cuda.device(options["device"]))
        restore.enter_context(redirect_stdout(sys.stderr))
        yield


@contextmanager
def _folder(options: dict[str, Any], name: str, *, create: bool) -> Iterator[None]:
    """Without --logdir, reserve a new folder, and give it back if it stays empty."""
    if "logdir" in options:
        yield
        return
    plain = re.sub(r"[^\w-]+", "_", Path(name).stem).strip("_-")[:60] or "game"
    stem = f"{plain}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in count(1):
        folder = options["logdir"] = Path("runs", stem + f"-{attempt}" * (attempt > 1))
        with suppress(FileExistsError):
            if create:
                folder.mkdir(parents=True)
            break
    try:
        yield
    finally:
        with suppress(OSError):
            folder.rmdir()


def _game(arguments: Namespace) -> tuple[Game, dict[str, Any]]:
    with short_of_memory(f"building the game {arguments.game}"):
        return load(arguments.game, dict(arguments.set))


def solve(arguments: Namespace) -> int:
    options = _options(arguments)
    leads = int(os.environ.get("RANK", 0)) == 0
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and "split" not in options:
        raise ValueError("under torchrun, say what to divide: --split players, samples or runs")
    if options.get("resume") and "logdir" not in options:
        raise ValueError("--resume needs the --logdir of the run to go on with")
    table = getattr(arguments, "csv", None)
    if table == "-" and arguments.json:
        raise ValueError("--csv - and --json both print the result; give --csv a file")
    if table not in (None, "-") and (Path(table).is_dir() or not Path(table).parent.is_dir()):
        raise ValueError(f"--csv needs a file in a folder that exists, got {table}")
    with _defaults(options):
        game, suggested = _game(arguments)
        budget = {"steps", "samples", "seconds"}
        dropped = budget if budget & options.keys() else set()
        if "hparams" in options:
            options["hparams"] = {**(suggested.get("hparams") or {}), **dict(options["hparams"])}
        options = {k: v for k, v in suggested.items() if k not in dropped} | options
        try:
            with _folder(options, arguments.game, create=leads):
                result = solving.solve(game, **options)
            status = int(result.status in ("diverged", "stalled"))
        except Interrupted as interruption:
            result = interruption.result
            status = 128 + interruption.signal
    if leads:
        if table == "-":
            print(result.to_csv(), end="", flush=True)
        else:
            print(result.to_json() if arguments.json else result, flush=True)
            if table is not None:
                result.to_csv(table)
        if (arguments.json or table == "-") and status:
            print(f"torchvi: {result.status}: {result.message}", file=sys.stderr)
        print(
            f"To see the run: tensorboard --logdir {shlex.quote(str(result.logdir))}",
            file=sys.stderr,
        )
    return status


def study(arguments: Namespace) -> int:
    from .._study import api, paper

    options = _options(arguments)
    name = arguments.game
    if "settings" in options:
        options["settings"] = [number for part in options["settings"] for number in part]
    if options["device"].type == "cpu":
        # A worker takes seconds to start, which a short study does not win back.
        options.setdefault(
            "workers", torch.get_num_threads() if options.get("steps", 4000) >= 1000 else 1
        )
    if name in paper.NAMES and arguments.set:
        raise ValueError(f"the study {name!r} takes --settings, not --set")
    if name == "cournot" and not arguments.set:
        print("The paper's studies of this game are cournot-msr and cournot-mcr.", file=sys.stderr)
    with _defaults(options):
        subject = name if name in paper.NAMES else _game(arguments)[0]
        with _folder(options, name, create=True), short_of_memory("the study"):
            outcome = api.study(subject, **options)
    print(outcome)
    print(f"The table, figures and TensorBoard curves are in {outcome.logdir}", file=sys.stderr)
    return 0
