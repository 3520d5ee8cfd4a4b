import csv
import json

import numpy as np
import pytest

from jaxdfo.cli.main import main

# One shape throughout, because each is compiled: 40 runs for 45 terms.
NAMES = ["=1+1", "$a^$", "flow rate", "d", "e", "f", "g", "h"]
UNITS = np.logspace(-3, 4, 8)
CUBE = np.random.default_rng(0).uniform(-1, 1, (40, 8))
POINTS = (CUBE + 5) * UNITS
VALUES = 7 + CUBE[:, 3] + 3 * CUBE[:, 0] * CUBE[:, 1] - CUBE[:, 2] * CUBE[:, 7]
NOISE = np.random.default_rng(1).normal(size=40)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*options, points=POINTS, values=VALUES, value_at=8):
        header = ",".join([*NAMES[:value_at], "yield", *NAMES[value_at:]])
        table = np.insert(points, value_at, values, axis=1)
        np.savetxt("runs.csv", table, delimiter=",", header=header, comments="")
        return main(["fit", "runs.csv", *options]), *capsys.readouterr()

    return command


@pytest.mark.parametrize(("value_at", "options"), [(8, []), (2, ["--value", "yield"])])
def test_json_holds_the_model_in_the_units_of_the_table(command, value_at, options):
    status, out, err = command("--json", *options, value_at=value_at)
    model = json.loads(out)
    assert (status, err, model["names"]) == (0, "", NAMES)
    assert [pair[:2] for pair in model["interactions"]] == [NAMES[:2], ["flow rate", "h"]]
    assert model["hessian"][0][1] == pytest.approx(3 / UNITS[0] / UNITS[1])
    steps = POINTS - model["center"]
    curvature = np.sum(steps @ model["hessian"] * steps, axis=1) / 2
    np.testing.assert_allclose(model["value"] + steps @ model["gradient"] + curvature, VALUES)
    assert model["cross_validated_error"] < 1e-9


def test_the_report_and_the_files_keep_names_as_text(command, tmp_path):
    status, out, _ = command("--plot", "pattern.png", "--out", "terms.csv")
    assert status == 0 and "model of yield: 45 terms, 40 runs" in out
    assert [line.split()[0] for line in out.splitlines()[-2:]] == ["=1+1", "flow"]
    assert (tmp_path / "pattern.png").read_bytes().startswith(b"\x89PNG")
    terms = list(csv.reader((tmp_path / "terms.csv").read_text().splitlines()))
    assert terms[-2][:3] == ["hessian", "'=1+1", "$a^$"]
    assert float(terms[-2][3]) == pytest.approx(3 / UNITS[0] / UNITS[1])


def test_cross_validation_sees_through_an_exact_fit(command):
    _, out, err = command("--json", values=NOISE)
    model = json.loads(out)
    assert model["residual"] < 1e-9 and model["cross_validated_error"] > 0.8
    assert "do not confirm" in err
    assert "may be noise" in command(values=VALUES + 0.01 * NOISE)[2]


def changed(index, new):
    points = POINTS.copy()
    points[index] = new
    return {"points": points}


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ([], changed(np.s_[:, 3], 2.0), "'d': the column is constant"),
        ([], changed(np.s_[:, 3], POINTS[:, 4] - POINTS[:, 5]), "are collinear"),
        ([], changed(9, POINTS[0]), "lines 2 and 11 repeat a point but disagree"),
        ([], changed((4, 3), np.nan), "line 6, column 'd'"),
        ([], {"points": POINTS[:5], "values": VALUES[:5]}, "5 points are too few for n=8"),
        (["--value", "cost"], {}, "'cost' is not among the columns"),
        (["--noise", "-1"], {}, "--noise=-1"),
        (["--out", "runs.csv"], {}, "would be overwritten"),
        (["--plot", "nowhere/a.png"], {}, "cannot be written"),
        (["--plot", "a.doc"], {}, "names no image format"),
    ],
)
def test_bad_input_gets_one_message(command, options, table, message):
    status, out, err = command(*options, **table)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
