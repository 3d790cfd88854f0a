"""TensorBoard's axis, its HParams, and the curves of several runs."""

import json
import math
import warnings
from functools import partial

import games
import numpy as np
import pytest
import torch
from support import close, finish, launch, logged
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams import metadata
from test_distributed import free_port
from test_records import Crash, Readers, crash
from torch import nn

import torchvi as vi
from torchvi._monitors import bands, checkpoint, rewinding
from torchvi.problems import duopoly, river_basin

WATCHED = {"reference": {"a": 35.0, "b": 20.0}, "metrics": {"total": lambda x: x["a"] + x["b"]}}


def columns(folder):
    reader = EventAccumulator(str(folder)).Reload()
    content = reader.SummaryMetadata(metadata.SESSION_START_INFO_TAG).plugin_data.content
    cells = metadata.parse_session_start_info_plugin_data(content).hparams
    return {name: getattr(cell, cell.WhichOneof("kind")) for name, cell in cells.items()}


def margins(folder):
    (event,) = EventAccumulator(str(folder)).Reload().Tensors("custom_scalars__config__")
    page = layout_pb2.Layout.FromString(event.tensor_proto.string_val[0])
    charts = (chart for category in page.category for chart in category.chart)
    return {chart.title: chart.margin.series[0] for chart in charts if chart.margin.series}


def places(folder, tag="residual"):
    return [step for step, _ in logged(folder)[tag]]


@pytest.mark.parametrize(
    ("method", "budgets"),
    [("auto", (300, 3000)), ("dasa", (300, -400, 500)), ("hsa", (-30, 30, 30, -60, 90))],
)
def test_the_axis_of_samples_survives_resumes(method, budgets, tmp_path, monkeypatch):
    """A negative budget is a run that dies before its last checkpoint."""
    readers = Readers(tmp_path)
    solve = partial(vi.solve, duopoly.game(), method, batch=3, logdir=tmp_path, resume=True)
    for samples in budgets:
        if samples > 0:
            result = solve(samples=samples, log_by="samples")
        else:
            with monkeypatch.context() as patch, pytest.raises(Crash):
                patch.setattr(checkpoint.Checkpoints, "stopped", crash)
                solve(samples=-samples, log_by="samples")
        seen = readers.steps()
    expected = result.history["samples"]
    assert seen == Readers(tmp_path).steps() == [expected] * 2 + [expected[-1:]] * 2
    assert places(tmp_path, "cost/a") == expected != result.history["step"]
    with pytest.raises(ValueError, match="log_by=samples, not log_by=steps"):
        solve(samples=5000)


def test_without_samples_the_axis_is_the_steps(tmp_path):
    result = vi.solve(river_basin.game(), logdir=tmp_path, log_by="samples")
    assert places(tmp_path) == result.history["step"] and "counts steps" in result.warnings[0]
    assert columns(tmp_path)["log_by"] == "steps"


def test_hparams_stand_beside_the_options(tmp_path):
    hparams = {
        "width": np.int64(32),
        "net": {"norm": True, "sizes": (2, 3)},
        "decay": torch.tensor(0.5),
        "clip": math.inf,
        "method": "mine",
        "seed": 0,
    }
    solve = partial(vi.solve, duopoly.game(), "hsa", logdir=tmp_path, resume=True, log_every=2)
    solve(steps=4, hparams=hparams)
    expected = {"width": 32, "net/norm": True, "net/sizes": "(2, 3)", "decay": 0.5, "clip": "inf"}
    expected |= {"method": "mine", "solve/method": "hsa", "seed": 0, "theta": 1, "steps": 4}
    assert expected.items() <= columns(tmp_path).items() and "solve/seed" not in columns(tmp_path)
    solve(steps=8, hparams={"width": 64})
    assert (expected | {"width": 64, "steps": 8}).items() <= columns(tmp_path).items()
    assert places(tmp_path) == [2, 4, 6, 8]


@pytest.mark.parametrize("place", [(checkpoint, "write"), (rewinding, "cut")])
def test_a_crash_while_the_hparams_change_loses_nothing(place, tmp_path, monkeypatch):
    solve = partial(vi.solve, duopoly.game(), "hsa", steps=4, logdir=tmp_path, resume=True)
    solve(hparams={"k": 1})
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(*place, crash)
        solve(hparams={"k": 2})
    result = solve(hparams={"k": 2})
    assert places(tmp_path) == result.history["step"] and columns(tmp_path)["k"] == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"log_by": "sample"}, "Did you mean 'samples'"),
        ({"hparams": ["lr"]}, "must be a dict"),
        ({"hparams": {1: 2}}, "must be names"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        vi.solve(duopoly.game(), **options)


def test_each_runs_curve_and_the_band_over_them(tmp_path):
    result = vi.solve(duopoly.game(), "hsa", steps=30, runs=6, logdir=tmp_path, **WATCHED)
    history, series, charts = result.history, logged(tmp_path), margins(tmp_path)
    a, b = result.x["a"], result.x["b"]
    close(history["runs/total"][-1], a + b, 1e-12)
    close(history["runs/distance"][-1], torch.hypot(a - 35, b - 20), 1e-12)
    close(history["residual"], np.mean(history["runs/residual"], 1), 1e-12)
    close(history["distance"], np.mean(np.square(history["runs/distance"]), 1) ** 0.5, 1e-12)
    assert list(charts) == ["residual", "distance", "total", "cost/a", "cost/b"]
    for name, chart in charts.items():
        shown = np.array([series[tag] for tag in (chart.lower, chart.value, chart.upper)])
        assert (shown[..., 0] == history["step"]).all() and (np.diff(shown[..., 1].T) >= 0).all()
        if not name.startswith("cost"):
            quartiles = np.quantile(history[f"runs/{name}"], [0.25, 0.5, 0.75], 1)
            close(shown[..., 1], quartiles, 1e-5)
    assert vi.Result.load(tmp_path).history == history


def test_a_run_that_is_lost_stays_in_the_band():
    assert list(bands.scalars("r", [2, math.inf, 1, 3, math.nan]).values()) == [3, 2, math.inf]


def test_curves_are_means_over_cases_and_need_runs():
    solve = partial(vi.solve, games.pricing(), cases=games.pricing_cases(3))
    assert set(solve().history) == {"step", "samples", "residual"}
    history = solve(runs=2).history
    close(history["runs/residual"], np.array(history["residual"])[:, None], 1e-12)


def test_a_resumed_run_gains_and_loses_curves(tmp_path):
    solve = partial(vi.solve, duopoly.game(), "hsa", runs=2, log_every=2, logdir=tmp_path)
    solve(steps=2)
    solve(steps=4, resume=True, **WATCHED)
    assert "total" in margins(tmp_path)
    totals = np.array(solve(steps=6, resume=True).history["runs/total"])
    assert np.isnan(totals).tolist() == [[True] * 2, [False] * 2, [True] * 2]


def test_a_histogram_in_float32_gives_no_warning(tmp_path):
    torch.set_default_dtype(torch.float32)
    player = vi.Player(lambda x, xi: x["f"].square().sum(), start=nn.Linear(9, 9))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = vi.solve(vi.Game({"f": player}), torch.optim.SGD, steps=2, logdir=tmp_path)
    assert places(tmp_path, "x/f") == result.history["step"]


def test_ranks_agree_on_curves_and_on_where_a_callback_ends(tmp_path):
    team = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    script = games.DATA.parent / "watching_ranks.py"
    processes = [launch(script, tmp_path, environment={**team, "RANK": rank}) for rank in "01"]
    try:
        outcomes = [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [code for code, _, _ in outcomes] == [0, 0], outcomes
    first, second = (json.loads(output) for _, output, _ in outcomes)
    assert first == second and "the same metrics" in first["unlike"]
    assert [first[split] for split in ("players", "samples", "runs")] == [[4, 8]] * 3
    result = vi.Result.load(tmp_path / "runs")
    close(result.history["runs/first"][-1], result.x["f"][:, 0], 1e-12)
    median = logged(tmp_path / "runs")["runs/first/median"][-1][1]
    close(median, result.x["f"][:, 0].median(), 1e-6)
