"""TensorBoard events and saved results."""

import json

import games
import pytest
import torch
from support import close, logged

import torchvi as vi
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
    ("text", "message"), [('{"version": 3}', "upgrade"), ('{"vers', "damaged")]
)
def test_unreadable_results(text, message, tmp_path):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        vi.Result.load(tmp_path)
