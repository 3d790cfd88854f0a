import errno
import json
import os
import shutil
import signal
import time
from functools import partial

import games
import library
import pytest
import torch
from filelock import FileLock
from support import close, finish, launch, logged

import torchvi as vi
from torchvi._monitors.checkpoint import Checkpoints
from torchvi.problems import cournot, duopoly, piecewise, river_basin


def outside_a_disc():
    goal = torch.tensor([0.3, 0.4])
    outside = {"outside": lambda x, _: 1 - x["a"].square().sum()}
    player = vi.Player(lambda x, _: (x["a"] - goal).square().sum(), shape=2, constraints=outside)
    return vi.Game({"a": player})


CASES = {
    "auto": (cournot.game, {"samples": 50_000}),
    "auto with kinks": (games.newsvendor, {"samples": 3000}),
    "auto without noise": (piecewise.game, {"tol": 1e-4}),
    "auto with fallbacks": (library.CASES["huber_where"].build, {}),
    "auto with gradient play": (outside_a_disc, {}),
    "auto with many unknowns": (library.CASES["journal_bearing"].build, {}),
    "dasa": (cournot.game, {"method": "dasa", "steps": 600, "runs": 3, "smoothing": vi.MSR(0.1)}),
    "hsa with tol": (duopoly.game, {"method": "hsa", "tol": 0.01, "batch": 2}),
    "adam": (duopoly.game, {"method": partial(torch.optim.Adam, lr=0.5), "steps": 200}),
}


def check_same_outcome(first, second):
    first.logdir = second.logdir = None
    assert json.loads(first.to_json()) == json.loads(second.to_json())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


@pytest.mark.parametrize("case", CASES)
def test_crashing_again_and_again_changes_no_bit(case, tmp_path, monkeypatch):
    build, options = CASES[case]
    whole = vi.solve(build(), logdir=tmp_path / "whole", **options)
    save, saves, result = Checkpoints.save, [], None

    def crash_before_every_fourth_save(self, method):
        saves.append(1)
        if len(saves) % 4 == 0:
            raise MemoryError
        save(self, method)

    monkeypatch.setattr(Checkpoints, "save", crash_before_every_fourth_save)
    while result is None:
        try:
            result = vi.solve(
                build(), logdir=tmp_path / "cut", resume=True, checkpoint_every=0, **options
            )
        except MemoryError:
            assert len(saves) < 400
    assert len(saves) > 4 and not result.compiled
    check_same_outcome(result, whole)
    assert logged(tmp_path / "cut") == logged(tmp_path / "whole")


def wait_for_progress(process, folder):
    """Until the process has replaced the checkpoint a few times."""
    seen, path, deadline = set(), folder / "checkpoint.pt", time.monotonic() + 60
    while len(seen) < 8:
        assert process.poll() is None and time.monotonic() < deadline
        seen.add(path.stat().st_mtime_ns if path.exists() else 0)
        time.sleep(0.002)


def test_real_signals(tmp_path):
    command = ["-m", "torchvi", "solve", "duopoly", "--method", "hsa", "--steps", "6000"]
    command += ["--logdir", tmp_path / "cut", "--resume", "--checkpoint-every", "0"]
    for number, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)):
        process = launch(*command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        wait_for_progress(process, tmp_path / "cut")
        process.send_signal(number)
        code, output, _ = finish(process)
        assert code == status and ("Interrupted" in output) == (number != signal.SIGKILL)
    (tmp_path / "cut/checkpoint.pt.partial").write_bytes(b"half a checkpoint")
    resumed, whole = (
        vi.solve(duopoly.game(), "hsa", steps=6000, logdir=tmp_path / name, resume=True)
        for name in ("cut", "whole")
    )
    check_same_outcome(resumed, whole)
    assert logged(tmp_path / "cut") == logged(tmp_path / "whole")


@pytest.mark.parametrize("method", ["dasa", "hsa"])
def test_extending_equals_the_longer_run(method, tmp_path):
    vi.solve(duopoly.game(), method, steps=100, logdir=tmp_path)
    longer = vi.solve(duopoly.game(), method, steps=400, logdir=tmp_path, resume=True)
    assert longer.steps == 400 and longer.x == vi.solve(duopoly.game(), method, steps=400).x


def test_extending_auto(tmp_path):
    options = {"logdir": tmp_path, "resume": True}
    short, again, long = (
        vi.solve(duopoly.game(), samples=n, **options) for n in (500, 500, 50_000)
    )
    check_same_outcome(short, again)
    assert long.samples == 50_000
    assert (long.x["a"] - 35).abs() < 4 * long.stderr["a"] < short.stderr["a"]
    options["logdir"] = tmp_path / "exact"
    assert vi.solve(river_basin.game(), "extragradient", steps=20, **options).status == "budget"
    assert vi.solve(river_basin.game(), "extragradient", **options).status == "converged"


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def upgrade(path):
    torch.save({**torch.load(path, weights_only=True), "version": 8}, path)


def wider_noise():
    return vi.Game(duopoly.game().players, noise=torch.distributions.Uniform(80.0, 120.0))


@pytest.mark.parametrize(
    ("spoil", "build", "options", "message"),
    [
        (truncate, duopoly.game, {}, "truncated"),
        (upgrade, duopoly.game, {}, "newer format version 8"),
        (None, cournot.game, {}, "another game"),
        (None, lambda: duopoly.game(cost_b=26), {}, "another game.*costs"),
        (None, wider_noise, {}, "another game.*noise"),
        (None, duopoly.game, {"seed": 1}, "seed=0, not seed=1"),
        (None, duopoly.game, {"method": "hsa"}, "method=auto"),
    ],
)
def test_unusable_checkpoints_lose_nothing(spoil, build, options, message, tmp_path):
    vi.solve(duopoly.game(), samples=200, logdir=tmp_path)
    if spoil:
        spoil(tmp_path / "checkpoint.pt")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        vi.solve(build(), logdir=tmp_path, resume=True, **options)
    assert contents(tmp_path) == before


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    vi.solve(duopoly.game(), "hsa", steps=50, logdir=tmp_path)
    before = contents(tmp_path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"checkpoint\.pt: No space left"):
        vi.solve(duopoly.game(), "hsa", steps=90, logdir=tmp_path, resume=True)
    assert all(
        contents(tmp_path)[name] == before[name] for name in ("checkpoint.pt", "result.json")
    )
    monkeypatch.undo()
    assert vi.solve(duopoly.game(), "hsa", steps=90, logdir=tmp_path, resume=True).steps == 90


def test_a_folder_in_use(tmp_path):
    with FileLock(tmp_path / ".lock"), pytest.raises(RuntimeError, match="another process"):
        vi.solve(duopoly.game(), logdir=tmp_path, resume=True)


@pytest.mark.parametrize("method", ["auto", "dasa"])
def test_version_1_still_opens(method, tmp_path):
    folder = shutil.copytree(games.DATA / f"version-1/{method}", tmp_path / "run")
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["version"] == 1
    saved = vi.Result.load(folder)
    kept = vi.solve(duopoly.game(), method, samples=200, logdir=folder, resume=True)
    assert kept.x == saved.x and kept.history == saved.history and kept.steps == saved.steps
    extended = vi.solve(duopoly.game(), method, samples=2000, logdir=folder, resume=True)
    close(games.flat(extended.x), [35, 20], 0.3)
