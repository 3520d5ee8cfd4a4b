import csv
import json
import re
import sys

import pytest

import jaxdfo
from jaxdfo.cli.main import main

SWEEP = "sweep --n 6 --samples 14:30:4 --sparsity 3,8 --trials 20"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_a_sweep_prints_and_stores_what_the_library_counts(command, tmp_path):
    status, out, err = command(f"{SWEEP} --out study --json")
    expected = jaxdfo.sweep(6, [14, 18, 22, 26, 30], [3, 8], 20).successes
    assert (status, err, json.loads(out)["successes"]) == (0, "", expected.tolist())
    header, *rows = csv.reader((tmp_path / "study/results.csv").read_text().splitlines())
    assert header[:6] == ["n", "samples", "sparsity", "trials", "successes", "undecided"]
    assert [int(row[4]) for row in rows] == expected.ravel().tolist()
    assert (tmp_path / "study/transition.png").read_bytes().startswith(b"\x89PNG")


def test_studies_get_folders_of_their_own_and_can_be_compared(command, tmp_path):
    assert "200 trials, 0 undecided" in command(SWEEP)[1]
    assert "Error (root mean square)" in command(f"{SWEEP} --model frobenius")[1]
    first, second = sorted(path.name for path in tmp_path.iterdir())
    assert command(f"plot {first} --out one.pdf")[:2] == (0, "one.pdf\n")
    assert command(f"plot {first} {second}")[:2] == (0, "comparison.png\n")
    assert (tmp_path / "one.pdf").read_bytes().startswith(b"%PDF")


def test_a_nested_sweep_needs_no_grid_and_prints_a_short_table(command, tmp_path):
    status, out, err = command("sweep --n 6 --nested --trials 30")
    assert (status, err) == (0, "") and len(out.splitlines()) < 25
    assert "30 nested trials in each of 462 cells, 0 undecided" in out
    [folder] = tmp_path.iterdir()
    expected = jaxdfo.sweep(6, trials=30, nested=True)
    assert (jaxdfo.Study.load(folder).thresholds == expected.thresholds).all()
    rows = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    assert [int(row["successes"]) for row in rows] == expected.successes.ravel().tolist()
    assert json.loads(command("threshold --n 6 --nested --within 2 --json")[1])["nested"]
    assert "judged by its error" in command("sweep --n 6 --nested --noise 0.1")[2]


def test_a_threshold_search_says_when_it_stops_short(command):
    status, out, err = command("threshold --n 6 --sparsity 3 --within 1 --json")
    assert (status, err) == (0, "") and 14 < json.loads(out)["transition"]["0.5"]["samples"][0] < 19
    assert "--max-trials" in command("threshold --n 6 --sparsity 8 --max-trials 80")[2]


def test_samples_needed_says_when_it_extrapolates(command):
    expected = f"{jaxdfo.samples_needed(20, 20)}\n"
    assert command("samples-needed --n 20 --sparsity 20") == (0, expected, "")
    assert "extrapolates" in command("samples-needed --n 200 --sparsity 20")[2]
    found = json.loads(command("samples-needed --n 20 --sparsity 20 --json")[1])
    assert (found["samples"], found["full_interpolation"]) == (int(expected), 231)
    assert found["extrapolated"] is False


def test_devices_lists_at_least_one(command):
    assert json.loads(command("devices --json")[1])["devices"][0]["memory"] > 0
    assert re.match(r"device +kind +memory\n\w+:0 .* GB\n", command("devices")[1])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sweep --n -3", "n=-3"),
        ("sweep --n 6 --trials 0", "trials=0"),
        ("sweep --n 6 --sparsity 22", "only 21 entries"),
        ("sweep --n 6 --samples 30:10:5", "backwards"),
        ("sweep --n 6 --samples 10:30:0", "step 0"),
        ("sweep --n 6 --samples 10-30", "malformed"),
        ("sweep --n 6 --samples 1:99999999999", "too many"),
        ("sweep --n 6 --ensemble wavelet", "choose from"),
        ("sweep --n 6 --out file/study", "cannot write"),
        ("sweep --n 6 --out file", "it is a file"),
        ("sweep --n 6 --workers 0", "workers=0"),
        ("sweep --n 3000", "GB"),
        ("threshold --n 6 --probability 1", "probability"),
        ("samples-needed --n 3 --sparsity 7", "only 6 entries"),
        ("plot nowhere", "holds no study"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(command, line, words, tmp_path):
    (tmp_path / "file").touch()
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and words in err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_a_solver_of_ones_own_is_compared_on_the_fields_axes(command, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "my_solvers.py").write_text("def zero(A, b, free):\n    return 0 * A[0]\n")
    grid = "sweep --columns 24 --ensemble gaussian --delta 0.5,0.75 --rho 0.1:0.9:0.2 --trials 10"
    status, out, _ = command(f"{grid} --nonnegative --out l1")
    assert status == 0 and "Nonzeros per sample" in out and "non-negative" in out
    study = json.loads(command(f"{grid} --solver my_solvers:zero --tol 0.5 --label none --json")[1])
    assert (study["solver"], study["label"], study["samples"]) == ("zero", "none", [12, 18])
    assert not any(map(any, study["successes"])) and "0.5" in study["criterion"]
    assert command(f"plot l1 {study['folder']} --axes delta-rho --label a --label b")[0] == 0
    assert (tmp_path / "comparison.png").exists()
    for wrong, message in ("zero", "malformed"), ("my_solvers:one", "cannot be loaded"):
        status, _, err = command(f"{grid} --solver {wrong}")
        assert status == 2 and message in err


def test_a_noisy_study_says_what_a_success_is(command):
    out = command("sweep --n 6 --samples 30 --sparsity 3 --trials 2 --noise 1 --model frobenius")[1]
    assert "success: error ≤ 10 × noise and 10% of ‖x‖" in out
