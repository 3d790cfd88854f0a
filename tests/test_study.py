import games
import pytest

import torchvi as vi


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
