from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import torch
from support import close

import torchvi as vi

CLEAN = "demand,coût\n1200.5,2\n90,-0.25\n"
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "legacy code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": "demand;coût\n1.200,5;2\n90;-0,25".encode(),
    "quoted thousands": 'demand,coût\n"1,200.5",2\n90,-0.25'.encode(),
    "title": f"Sales 2024, by day\n\n{CLEAN}".encode(),
    "empty rows": "\ndemand,coût\n\n1200.5,2\n,\n90,-0.25\n\n".encode(),
    "dates and labels": "day;site;demand;coût\n01.02.24;A;1200,5;2\n02.02.24;B;90;-0,25".encode(),
    "total row": "site,demand,coût\nA,1200.5,2\nB,90,-0.25\nTotal,1290.5,1.75".encode(),
    "stray byte": b"Caf\xe9\n" + CLEAN.encode(),
    "index column": ",demand,coût\n0,1200.5,2\n1,90,-0.25\n".encode(),
    "currencies": "demand;coût\n$1200,5;2 €\n$90;-0,25 €".encode(),
    "accountants": 'demand,coût\n"EUR 1,200.5",2\n90,(0.25)'.encode(),
    "trailing minus": "demand,coût\n1200.5,2\n90,0.25-".encode(),
    "fullwidth": "demand,coût\n１２００．５,２\n９０,－０.２５".encode(),
    "units": CLEAN.replace("\n", "\nMW,[$/MWh]\n", 1).encode(),
    "named empty column": "demand,note,coût\n1200.5,,2\n90,,-0.25".encode(),
    "fence": f"Here it is:\n```csv\n{CLEAN}```\nAnything else?".encode(),
    "Markdown": "| demand | coût |\n|---:|---|\n| 1200.5 | 2 |\n| 90 | -0.25 |".encode(),
    "summaries": (
        "k,demand,coût\nA,1200.5,2\nB,90,-0.25\nTotal,1290.5,\nAverage,645.3,0.88\nCount,2,2"
    ).encode(),
    "repeated header": "demand,coût\n1200.5,2\ndemand,coût\n90,-0.25".encode(),
    "note": f"{CLEAN}Source: the national grid".encode(),
    "declared separator": "sep=;\ndemand ; coût;\n1200.5; 2;\n90; -0.25;".encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_bytes(content)
    return vi.Scenarios.from_csv(tmp_path / "data.csv", **options)


@pytest.mark.parametrize("kind", SAVED)
def test_files_as_people_save_them(kind, tmp_path):
    columns = {name: column.tolist() for name, column in read(tmp_path, SAVED[kind]).data.items()}
    assert columns == {"demand": [1200.5, 90], "coût": [2, -0.25]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,b\n1,2\n\n3,\n5,6\n", "row 4, column 'b': the cell is empty"),
        (b"a,b\n1,2\n3,n/a\n5,6\n", "row 3, column 'b'"),
        (b"a;b\n1,200;2\n3;4\n", "row 2, column 'a'.*ambiguous"),
        (b"a;b\n1,5;2,5\n3.5;4,5\n", "row 3, column 'a'"),
        (b"a,b\n1,2\n3,4,5\n6,7\n", "row 3 has 3 cells"),
        (b"k,a\nx,1\ny,3\nMean,7\n", "row 4 looks like a summary"),
        ("a,b\n$1,2\n3 €,4\n".encode(), "row 3, column 'a': the column mixes"),
        (b"k,a\nx,1\nSubtotal,1\ny,3\n", "row 3 looks like a summary"),
        (b"a,b\n1,5%\n3,4%\n", "row 2, column 'b'"),
        (b"PK\x03\x04", "workbook"),
        (b"a,a\n1,2\n", "two columns"),
        (b"1,2\n3,4\n", "no header"),
        (b"", "no rows"),
    ],
)
def test_doubtful_files_are_refused(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_weights_from_a_column(tmp_path):
    noise = read(tmp_path, b"d,p\n0,3\n4,1\n100,0\n", weights="p")
    result = vi.solve(
        vi.Game({"a": vi.Player(lambda x, xi: (x["a"] - xi["d"]) ** 2)}, noise=noise),
        samples=20_000,
    )
    assert (result.x["a"] - 1).abs() < 4 * result.stderr["a"] < 0.07


def test_columns_of_one_row_stay_together():
    noise = vi.Scenarios({"u": np.array([[1.0, 2.0], [-1.0, -2.0]]), "v": torch.tensor([1, -1])})
    player = vi.Player(lambda x, xi: (x["a"] - xi["u"] * xi["v"]).square().sum(), shape=2)
    close(vi.solve(vi.Game({"a": player}, noise=noise)).x["a"], [1, 2], 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": [1, 2], "b": [1]},), "one length"),
        (([1.0, float("nan")],), "row 1"),
        (([1, 2], [1, -1]), "not negative"),
        (([1, 2], [1]), "2 weights"),
        (([],), "at least one row"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises(ValueError, match=message):
        vi.Scenarios(*arguments)


FRAME = pd.DataFrame({"d": [10.0, 30.0]}, index=["low", "high"])
CHANCES = pd.Series({"high": 0.1, "low": 0.9})


@pytest.mark.parametrize(
    ("data", "weights", "labels"),
    [
        (FRAME, CHANCES, None),
        (FRAME, CHANCES.to_dict(), None),
        (FRAME, CHANCES, ["calm", "storm"]),
        (FRAME, pd.Series([0.9, 0.1]), None),
        (FRAME.reset_index(drop=True), CHANCES, ["low", "high"]),
        (FRAME.set_axis([5, 3]), pd.Series({3: 0.1, 5: 0.9}), None),
        (FRAME.set_axis([7, 7]), pd.Series([0.9, 0.1], index=[7, 7]), None),
        ({"d": [10.0, 30.0]}, {"2025": 0.1, "2024": 0.9}, [2024, 2025]),
        (FRAME.reset_index(drop=True), pd.Series({1: 0.1, 2: 0.9}), [2, 1]),
        ({"d": [10.0, 30.0]}, pd.Series([0.9, 0.1]), [1, 0]),
        ({"d": [10.0, 30.0]}, {1: 0.1, 0: 0.9}, None),
        ({"e": FRAME["d"], "d": FRAME["d"][::-1]}, [0.9, 0.1], None),
    ],
)
def test_rows_are_matched_by_their_labels(data, weights, labels):
    noise = vi.Scenarios(data, weights, labels=labels)
    close(noise.weights @ noise.data["d"], 12, 1e-12)


def test_labels_and_cases_are_matched_too():
    names = pd.Series({"high": "storm", "low": "calm"})
    assert vi.Scenarios(FRAME, labels=names).labels == ["calm", "storm"]
    game = vi.Game({"a": vi.Player(lambda x, xi: (x["a"] - xi["d"] * xi["p"]) ** 2)})
    close(vi.solve(game, cases={"d": FRAME["d"], "p": CHANCES}).x["a"], [9, 3], 1e-9)
    with pytest.warns(UserWarning, match="by position"):
        vi.Scenarios({"d": FRAME["d"], "e": FRAME["d"].set_axis(["u", "v"])})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME, {"weights": pd.Series({"hi": 0.1, "lo": 0.9})}, "lacks .'low', 'high'."),
        (FRAME, {"weights": {"low": 1}}, "lacks .'high'."),
        ([10, 30], {"weights": CHANCES.to_dict()}, "labels="),
        (FRAME, {"labels": ["high", "low"]}, "another order"),
        (FRAME.set_axis([1, 0]), {"weights": pd.Series([0.1, 0.9])}, "numbers in another order"),
        ({"d": FRAME["d"], "e": pd.Series({"low": 1, "mid": 2})}, {}, "'e' lacks .'high'."),
        (FRAME.iloc[[0, 0, 1]], {"weights": CHANCES.iloc[[0, 1, 1]]}, "repeats"),
    ],
)
def test_labels_that_do_not_match_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        vi.Scenarios(data, **options)


def observer(noise, observes, cost=lambda a, xi: (a - xi["d"]) ** 2):
    player = vi.Player(lambda x, xi: cost(x["a"], xi), vi.Variable(observes=observes))
    return vi.Game({"a": player}, noise=noise)


@pytest.mark.parametrize("first", [20240104.0, 2460313.5, 2**60])
@pytest.mark.parametrize("samples", [None, 200])
def test_float32_tells_ids_apart(first, samples):
    step = 1 / 24 if first % 1 else 1
    noise = vi.Scenarios({"id": np.array([first, first + step]), "d": [1.0, 3.0]})
    game = observer(noise, lambda xi: xi["id"])
    result = vi.solve(game, dtype=torch.float32, samples=samples)
    assert result.status == "converged" and result.x["a"].dtype == torch.float32
    close(result.x["a"], result.scenarios["d"], 1e-5)
    assert vi.regret(game, result)["a"] < 1e-9


def test_ids_that_are_too_long_for_float64(tmp_path):
    path = tmp_path / "ids.csv"
    path.write_text(f"id,d\n{2**60},1\n{2**60 + 1},3\n")
    game = observer(vi.Scenarios.from_csv(path), lambda xi: xi["id"])
    close(vi.solve(game).x["a"], [1, 3], 1e-9)
    rows = {"day": [1, 2], "hour": [0, 0], "id": [2**60, 2**60 + 1]}
    assert vi.Scenarios.from_long(rows, day="day", hour="hour").data["id"].diff(dim=0) == 1
    path.write_text(f"id,d\n{2**70},1\n{2**70 + 1},3\n")
    with pytest.warns(match="'id' has whole numbers that are too long"):
        vi.Scenarios.from_csv(path)


def test_float32_costs_compare_ids():
    def cost(x, xi):
        money = xi["money"] @ torch.full((2,), 1e-7, dtype=torch.float32)
        return (x["a"] - money * (xi["day"] == 20240105)) ** 2 / 2

    data = {"day": np.array([20240104.0, 20240105]), "money": np.full((2, 2), 2e7 + 1)}
    players = {"a": vi.Player(cost)}
    summed = vi.solve(vi.Game(players, noise=vi.Scenarios(data)), dtype=torch.float32)
    close(summed.x["a"], 2, 1e-5)
    drawn = vi.solve(
        vi.Game(players, noise=vi.Scenarios(data)), "hsa", steps=99, dtype=torch.float32
    )
    close(drawn.x["a"], 2, 0.6)
    close(vi.solve(vi.Game(players), cases=data, dtype=torch.float32).x["a"], [0, 4], 1e-5)


def test_ids_that_must_be_rounded_are_refused_in_observes():
    noise = vi.Scenarios(np.array([[20240104, 1.0], [20240105, 3.0]]))
    pick = torch.tensor([0, 1], dtype=torch.float32)
    game = observer(noise, lambda xi: xi[0], lambda a, xi: (a - xi @ pick) ** 2)
    with pytest.raises(ValueError, match="float32 cannot tell apart"):
        vi.solve(game, dtype=torch.float32)


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_numbers_are_copied_when_they_are_given(kind):
    data, weights, upper = kind([1.0, 3.0]), kind([1.0, 1.0]), kind([50.0])
    noise = vi.Scenarios(data, weights)
    player = vi.Player(lambda x, xi: (x["a"] - xi) ** 2, vi.Box(0, upper))
    data += 10
    weights[0] = upper[0] = 0
    game = vi.Game({"a": player}, noise=noise)
    with pytest.warns(match="edit the .data") if kind is torch.tensor else nullcontext():
        close(vi.solve(game).x["a"], 2, 1e-9)
        noise.data[:] = 7
        close(vi.solve(game).x["a"], 7, 1e-9)
