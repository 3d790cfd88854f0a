import csv
from functools import partial

import games
import pytest
import torch
from support import logged

import torchvi as vi
from torchvi.problems import duopoly


@pytest.mark.parametrize(("name", "setting"), [("bandwidth", 5), ("cournot-mcr", 8)])
def test_a_full_setting_agrees_with_the_paper(name, setting):
    outcome = vi.study(name, settings=[setting])
    for row in outcome.rows[:4]:
        middle = sum(outcome.published[setting, row["method"]]) / 2
        assert middle / 3 < row["mse"] < 3 * middle
    assert "4 of 4 cells" in str(outcome)


def test_a_game_without_strong_monotonicity_is_studied_without_dasa():
    outcome = vi.study(games.rock_paper_scissors(0.1), runs=3, steps=100)
    errors = {row["method"]: row["mse"] for row in outcome.rows}
    assert "dasa" not in errors and "DASA is left out" in str(outcome)
    assert min(errors, key=errors.get) == "auto"


def test_any_methods_by_name(tmp_path):
    methods = {
        "still": lambda groups: torch.optim.SGD(groups, lr=0.0),
        "θ/k, θ=1": partial(vi.optim.HSA, theta=1.0),
        "../up $\\x$": "dasa",
        "newton": "auto",
    }
    folder = tmp_path / "study"
    options = {"reference": {"a": 35.0, "b": 20.0}, "runs": 4, "steps": 200, "logdir": folder}
    outcome = vi.study(duopoly.game(), methods=methods, eta=1.0, **options)
    errors = {row["method"]: row["mse"] for row in outcome.rows}
    assert list(errors) == list(methods)
    assert errors.pop("still") == pytest.approx(35**2 + 20**2) and max(errors.values()) < 2
    with (folder / "table.csv").open(encoding="utf-8") as file:
        assert [row["method"] for row in csv.DictReader(file)] == list(methods)
    step, error = logged(folder / "θ_k, θ=1")["mse/setting-01"][-1]
    assert step == 200 and error == pytest.approx(errors["θ/k, θ=1"])
    assert 190 <= logged(folder / "newton")["mse/setting-01"][-1][0] <= 200
    assert (folder / "errors.png").exists() and list(tmp_path.iterdir()) == [folder]


def test_own_methods_in_a_study_of_the_paper(tmp_path):
    methods = {"hsa-1": "hsa", "sgd": lambda groups: torch.optim.SGD(groups, lr=0.01)}
    options = {"settings": [1, 2], "runs": 2, "steps": 10, "workers": 2, "logdir": tmp_path}
    outcome = vi.study("bandwidth", methods=methods, **options)
    assert [row["method"] for row in outcome.rows] == [*methods] * 2
    assert {method for _, method in outcome.published} == {"hsa-1"}
    assert "cannot be pickled" in outcome.notes[0] and (tmp_path / "flows.png").exists()


def test_a_study_keeps_to_named_constraints():
    limit = {"limit": lambda x, xi: x["a"] - 1}
    player = vi.Player(lambda x, xi: (x["a"] - 3) ** 2 / 2, vi.Box(0, 9), constraints=limit)
    outcome = vi.study(vi.Game({"a": player}), runs=2, steps=50)
    assert outcome.rows[-1]["method"] == "auto" and outcome.rows[-1]["mse"] < 1e-12


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"methods": "dasa"}, "must be a dict"),
        ({"methods": {}}, "at least one"),
        ({"methods": ["dasa", "hsaa"]}, "Did you mean 'hsa'"),
        ({"methods": {"..": "hsa"}}, "another name"),
        ({"methods": {"a/b": "hsa", "A_b": "dasa"}}, "share a folder"),
        ({"methods": ["hsa"], "eta": 1.0}, "none of the methods"),
    ],
)
def test_bad_methods_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        vi.study(duopoly.game(), **options)
