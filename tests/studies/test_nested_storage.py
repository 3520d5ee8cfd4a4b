import json
import pickle
import shutil
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from jaxdfo import Study, sweep
from jaxdfo.studies import runners
from jaxdfo.studies.design.experiment import NestedOutcome
from jaxdfo.studies.kinds.nested import Nested
from jaxdfo.studies.store import ledger, thresholds

pytestmark = pytest.mark.usefixtures("undrawn")
STORED = Path(__file__).parent / "stored" / "format-2"
COARSE = {"samples": [12, 17, 22, 27], "sparsity": range(1, 22)}
FINE = {"samples": range(7, 29), "sparsity": range(1, 22)}


def nested(grid, trials, out=None):
    return sweep(6, **grid, trials=trials, seed=3, nested=True, out=out)


@pytest.fixture
def folder(tmp_path):
    """It holds 20 trials of the coarse grid."""
    return Path(shutil.copytree(STORED, tmp_path / "study"))


@pytest.fixture
def walked(monkeypatch):
    """For each trial that is run, its number and how many sample counts it is run on."""
    seen, walk = [], Nested.run

    def watched(kind, block):
        seen.extend((trial, len(block.grid.samples)) for trial in block.segments[0].trials)
        return walk(kind, block)

    monkeypatch.setattr(Nested, "run", watched)
    return seen


def assert_same(first, second):
    np.testing.assert_array_equal(first.thresholds, second.thresholds)
    np.testing.assert_array_equal(first.transition(), second.transition())
    assert first.to_pandas().equals(second.to_pandas())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def test_a_study_in_the_second_format_opens_and_repeats():
    stored = Study.load(STORED)
    assert stored.nested and stored.trials == 20
    assert_same(stored, nested(COARSE, 20))
    assert_same(pickle.loads(pickle.dumps(stored)), stored)


def test_the_file_is_as_the_manual_says(folder):
    study = nested(COARSE, 30, folder)
    record = json.loads((folder / "study.json").read_text())
    [grid] = record["grids"]
    rows = np.fromfile(folder / grid["file"], "<u4").reshape(-1, len(grid["sparsity"]))
    assert record["format_version"] == 2 and (rows == 0).any()
    assert (np.where(rows == 0, np.inf, rows) == study.thresholds).all()


def test_more_trials_run_only_the_new_ones(folder, walked):
    assert nested(COARSE, 5, folder).trials == 20 and walked == []
    longer = nested(COARSE, 30, folder)
    assert sorted(walked) == [(trial, 4) for trial in range(20, 30)]
    assert_same(longer, nested(COARSE, 30))
    assert_same(longer, Study.load(folder))


def test_a_finer_grid_replaces_the_coarse_one_and_then_serves_it(folder, walked):
    assert_same(nested(FINE, 25, folder), Study.load(folder))
    assert_same(Study.load(folder), nested(FINE, 25))
    assert len(list(folder.glob("thresholds-*"))) == 1
    walked.clear()
    served, longer = nested(COARSE, 25, folder), nested(COARSE, 28, folder)
    assert sorted(walked) == [(25, 4), (26, 4), (27, 4)]
    assert_same(served, nested(COARSE, 25))
    assert_same(longer, nested(COARSE, 28))


def test_a_finer_grid_with_fewer_trials_loses_none(folder):
    other = {"samples": [14, 17, 28], "sparsity": range(20)}
    assert_same(nested(other, 6, folder), nested(other, 6))
    loaded = Study.load(folder)
    assert loaded.samples.tolist() == [12, 14, 17, 22, 27, 28]
    assert loaded.trials[:, 1].tolist() == [20, 6, 20, 20, 20, 6]
    whole = nested({"samples": loaded.samples, "sparsity": range(22)}, 6)
    assert (loaded.thresholds == whole.thresholds).all()
    assert_same(nested(COARSE, 20, folder), Study.load(STORED))


@pytest.mark.parametrize("grid", [COARSE, FINE], ids=["longer", "finer"])
def test_what_a_killed_run_wrote_last_is_ignored(folder, grid, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ledger.Ledger, "save", lambda *_, **__: None)
        nested(grid, 26, folder)
    for path in folder.glob("thresholds-*"):
        path.write_bytes(path.read_bytes() + b"half")
    assert_same(Study.load(folder), Study.load(STORED))
    assert_same(nested(grid, 30, folder), nested(grid, 30))
    assert_same(Study.load(folder), nested(grid, 30))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: path.unlink(), "missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"\x16", b"\x11", 1)), "damaged"),
        (lambda path: path.write_bytes(b"\xff" * path.stat().st_size), "damaged"),
    ],
)
def test_a_bad_thresholds_file_is_named_and_nothing_is_deleted(folder, damage, words):
    [path] = folder.glob("thresholds-*")
    damage(path)
    before = contents(folder)
    for use in (Study.load, lambda folder: nested(COARSE, 30, folder)):
        with pytest.raises(ValueError, match=f"{path.name} is {words}"):
            use(folder)
    assert contents(folder) == before


def test_thresholds_without_their_record_are_left_alone(folder):
    (folder / "study.json").unlink()
    (folder / "results.csv").unlink()
    with pytest.raises(ValueError, match=r"thresholds-.* but no study\.json"):
        nested(COARSE, 30, folder)


def test_nested_and_independent_trials_never_share_a_folder(folder):
    with pytest.raises(ValueError, match="nested=True, not False"):
        sweep(6, **COARSE, seed=3, out=folder)
    other = shutil.copytree(STORED.with_name("format-1"), folder.with_name("other"))
    with pytest.raises(ValueError, match="nested=False, not True"):
        nested(COARSE, 20, other)


@pytest.mark.parametrize("stored", [False, True])
def test_memory_does_not_grow_with_the_trials(stored, tmp_path, monkeypatch):
    def walk(kind, block):
        rows = np.asarray(block.segments[0].trials)[:, None] % 2 * np.full(21, 17, np.uint32)
        return NestedOutcome(rows, Counter(), Counter())

    def peak(trials):
        tracemalloc.start()
        study = nested(COARSE, trials, tmp_path / str(trials) if stored else None)
        return study, tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    monkeypatch.setattr(Nested, "run", walk)
    # The threads' timing decides how many blocks are held at the peak, so the blocks must be small.
    monkeypatch.setattr(runners.Runner, "block_seconds", 0.03)
    monkeypatch.setattr(thresholds, "_PIECE", 2**12)
    (_, few, _), (study, many, _) = peak(20_000), peak(100_000)
    assert many - few < 80_000 * 21 * 4 / 10
    shutil.rmtree(tmp_path)
    assert study.thresholds.shape == (100_000, 21)
    assert study.thresholds[-2:, 0].tolist() == [np.inf, 17]
