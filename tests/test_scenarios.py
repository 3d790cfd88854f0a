import numpy as np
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
