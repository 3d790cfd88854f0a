"""TensorBoard events and saved results."""

import errno
import json
from functools import partial
from pathlib import Path

import games
import pytest
import torch
from support import close, logged
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator

import torchvi as vi
from torchvi._monitors import checkpoint, rewinding
from torchvi._runtime import files
from torchvi.problems import cournot, duopoly, river_basin


def test_nothing_is_written_or_printed_without_being_asked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    vi.solve(duopoly.game())
    assert not list(tmp_path.iterdir()) and capsys.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["auto", "dasa"])
def test_what_is_logged(method, tmp_path):
    reference = {"firms": games.paper_equilibrium("cournot", 1)[0].view(5, 6)}
    quiet = vi.solve(cournot.game(), method, samples=600)
    result = vi.solve(
        cournot.game(), method, samples=600, logdir=tmp_path, reference=reference, progress=True
    )
    assert torch.equal(result.x["firms"], quiet.x["firms"]) and result.samples == quiet.samples
    series = logged(tmp_path)
    assert set(series) == {
        *("residual", "distance", "cost/firms", "stepsize/firms", "x/firms", "result"),
        *("final/residual", "final/error", "final/stderr/firms", "_hparams_/session_start_info"),
        *("residual/firms", "distance/firms", "error", "error/firms", "final/status", "status"),
        "custom_scalars__config__",
    }
    assert [step for step, _ in series["residual"]] == result.history["step"]
    close(series["distance"][-1][1], (result.x["firms"] - reference["firms"]).norm(), 1e-6)


def test_a_run_never_overwrites_another(tmp_path):
    results = [vi.solve(duopoly.game(), samples=200, seed=s, logdir=tmp_path) for s in range(3)]
    assert len({result.logdir for result in results}) == 3
    assert [vi.Result.load(r.logdir).x["a"] for r in results] == [r.x["a"] for r in results]


def test_events_survive_an_exception(tmp_path):
    def cost(x, xi):
        if len(logged(tmp_path).get("residual", [])) == 2:
            raise ZeroDivisionError
        return (x["a"] - 1) ** 2

    with pytest.raises(ZeroDivisionError):
        vi.solve(vi.Game({"a": vi.Player(cost)}), "hsa", logdir=tmp_path)
    assert [step for step, _ in logged(tmp_path)["residual"]] == [1, 4]


@pytest.mark.parametrize(
    "options", [{"runs": 2, "dtype": torch.float32}, {"method": "hsa", "theta": 1e300}]
)
def test_a_result_survives_strict_json(options, tmp_path):
    result = vi.solve(river_basin.game(), **options)
    result.save(tmp_path / "saved.json")
    json.loads((tmp_path / "saved.json").read_text(), parse_constant=pytest.fail)
    loaded = vi.Result.load(tmp_path / "saved.json")
    assert loaded.to_json() == result.to_json() and str(loaded) == str(result)
    assert torch.equal(loaded.prices, result.prices)


def test_a_saved_result_is_a_start(tmp_path):
    first = vi.solve(river_basin.game(), logdir=tmp_path)
    again = vi.solve(river_basin.game(), "hsa", steps=1, start=tmp_path)
    assert again.status == "converged"
    close(again.prices, first.prices, 1e-9)


@pytest.mark.parametrize(
    ("text", "message"), [('{"version": 6}', "upgrade"), ('{"vers', "damaged")]
)
def test_unreadable_results(text, message, tmp_path):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        vi.Result.load(tmp_path)


class Readers:
    """TensorBoard's two readers in Python, which stay open."""

    def __init__(self, folder):
        self.plain = event_accumulator.EventAccumulator(str(folder))
        self.plugin = plugin_event_accumulator.EventAccumulator(str(folder))

    def steps(self):
        self.plain.Reload()
        self.plugin.Reload()
        return [
            [event.step for event in read(tag)]
            for tag in ("residual", "final/status")
            for read in (self.plain.Scalars, self.plugin.Tensors)
            if tag in self.plain.Tags()["scalars"]
        ]


class Crash(Exception):
    pass


def crash(*arguments):
    raise Crash


@pytest.mark.parametrize("budgets", [(20, 20), (20, 40), (-20, 20), (20, -40, -60, 60)], ids=str)
def test_an_open_reader_has_each_step_once(budgets, tmp_path, monkeypatch):
    """A negative budget is a run that dies before its last checkpoint."""
    readers = Readers(tmp_path)
    solve = partial(vi.solve, games.quadratic(), "hsa", log_every=5, checkpoint_every=1e9)
    for steps in budgets:
        if steps > 0:
            result = solve(steps=steps, logdir=tmp_path, resume=True)
        else:
            with monkeypatch.context() as patch, pytest.raises(Crash):
                patch.setattr(checkpoint.Checkpoints, "stopped", crash)
                solve(steps=-steps, logdir=tmp_path, resume=True)
        seen = readers.steps()
    expected = [result.history["step"]] * 2 + [[result.steps]] * 2
    assert seen == Readers(tmp_path).steps() == expected
    assert [step for step, _ in logged(tmp_path)["residual"]] == result.history["step"]
    assert len(readers.plugin.Tensors("_hparams_/session_start_info")) == 1


@pytest.mark.parametrize("place", [(checkpoint, "write"), (rewinding, "cut")])
def test_a_crash_while_rewinding_loses_no_reading(place, tmp_path, monkeypatch):
    solve = partial(vi.solve, games.quadratic(), "hsa", log_every=5, logdir=tmp_path, resume=True)
    solve(steps=20)
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(*place, crash)
        solve(steps=40)
    steps = solve(steps=40).history["step"]
    assert [step for step, _ in logged(tmp_path)["residual"]] == steps and 20 in steps


def test_a_torn_event_file_does_not_stop_a_resume(tmp_path):
    solve = partial(vi.solve, games.quadratic(), "hsa", log_every=5, logdir=tmp_path, resume=True)
    solve(steps=20)
    (path,) = tmp_path.glob("events.*")
    size = torch.load(tmp_path / "checkpoint.pt")["events"][path.name]
    path.write_bytes(path.read_bytes()[: size - 9])
    steps = solve(steps=40).history["step"]
    assert Readers(tmp_path).steps()[0] == [step for step in steps if step != 20]


@pytest.fixture
def held(monkeypatch):
    """As on Windows: by name, how many more times a file cannot be replaced."""
    refusals, replace = {}, Path.replace

    def refusing(source, target):
        if refusals.get(target.name):
            refusals[target.name] -= 1
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(files, "SETTINGS", files.FileSettings(pauses=(0, 0, 0)))
    return refusals


def test_a_reader_that_lets_go_is_waited_for(held, tmp_path):
    held.update({"checkpoint.pt": 3, "result.json": 3})
    result = vi.solve(games.quadratic(0), logdir=tmp_path)
    assert vi.Result.load(tmp_path).x == result.x
    assert not any(held.values()) and not list(tmp_path.glob("*.partial"))


def test_a_reader_that_holds_on_loses_neither_version(held, tmp_path):
    result, path = vi.solve(games.quadratic(0)), tmp_path / "saved.json"
    path.write_text("earlier")
    held[path.name] = 4
    with pytest.raises(PermissionError, match=r"another program.*saved\.json\.partial"):
        result.save(path)
    assert path.read_text() == "earlier"
    assert vi.Result.load(tmp_path / "saved.json.partial").x == result.x
    result.save(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_compiled_loop_that_another_process_has_loaded_is_kept(held, tmp_path):
    from torchvi._runtime.compile.inductor import _install

    built, cached = tmp_path / "built.so", tmp_path / "cached.so"
    built.write_text("ours")
    cached.write_text("theirs")
    held[cached.name] = 4
    _install(str(built), cached)
    assert cached.read_text() == "theirs" and set(tmp_path.iterdir()) == {built, cached}
