import errno
import json
import os
import shutil
from pathlib import Path

import pytest

from jaxdfo import Study, sweep
from jaxdfo.studies.design.experiment import Experiment
from jaxdfo.studies.kinds.certified import Certified
from jaxdfo.studies.store import ledger

pytestmark = pytest.mark.usefixtures("undrawn")
STORED = Path(__file__).parent / "stored"
GRID = {"n": 6, "samples": [10, 14, 18, 22, 26], "sparsity": [2, 5], "trials": 40, "seed": 3}


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(STORED / "format-1", tmp_path / "study"))


@pytest.fixture
def judged(monkeypatch):
    """Every (cell, trial) that is run."""
    seen, judge = [], Certified.run

    def watched(kind, block):
        seen.extend((tuple(cell), trial) for cell, run in block.segments for trial in run)
        return judge(kind, block)

    monkeypatch.setattr(Certified, "run", watched)
    return seen


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_study_in_the_first_format_opens_and_repeats():
    stored, fresh = Study.load(STORED / "format-1"), sweep(**GRID)
    assert (stored.n, stored.seed, stored.trials, stored.ensemble) == (6, 3, 40, "psi")
    assert stored.samples.tolist() == GRID["samples"]
    assert stored.successes.tolist() == fresh.successes.tolist()


def test_only_what_is_new_is_computed(folder, judged):
    sweep(**GRID, out=folder)
    assert judged == []
    larger = GRID | {"samples": [18, 20], "trials": 50}
    resumed = sweep(**larger, out=folder)
    new = [
        ((p, h), t) for p, first in ((18, 40), (20, 0)) for h in (2, 5) for t in range(first, 50)
    ]
    assert sorted(judged) == new
    assert (resumed.successes == sweep(**larger).successes).all()
    assert Study.load(folder).trials[:, 0].tolist() == [40, 40, 50, 50, 40, 40]


@pytest.mark.parametrize(
    "options",
    [{"model": "frobenius", "noise": 0.1}, {"n": None, "columns": 40, "ensemble": "gaussian"}],
)
def test_options_and_errors_are_stored(options, tmp_path):
    study = sweep(**GRID | options, out=tmp_path)
    loaded = Study.load(tmp_path)
    assert loaded.to_pandas().equals(study.to_pandas())
    assert all(getattr(loaded, name) == value for name, value in options.items())


@pytest.mark.parametrize("change", [{"seed": 4}, {"ensemble": "ball"}, {"n": 7}, {"noise": 0.1}])
def test_another_study_is_refused_and_left_alone(folder, change):
    before = contents(folder)
    with pytest.raises(ValueError, match=f"another study, with {next(iter(change))}="):
        sweep(**GRID | change, out=folder)
    assert contents(folder) == before


def test_two_generators_with_one_name_are_told_apart(tmp_path):
    grid = 3, [8], [1], 4
    sweep(*grid, ensemble=lambda rng, *shape: rng.random(shape), out=tmp_path)
    assert sweep(*grid, ensemble=lambda rng, *shape: rng.random(shape), out=tmp_path).trials == 4
    with pytest.raises(ValueError, match="another study"):
        sweep(*grid, ensemble=lambda rng, *shape: rng.normal(size=shape), out=tmp_path)


def test_someone_elses_results_are_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="use another folder"):
        sweep(**GRID, out=tmp_path)
    assert contents(tmp_path) == {"results.csv": b"mine"}


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("study.json", lambda text: text[: len(text) // 2]),
        ("study.json", lambda text: ""),
        ("study.json", lambda text: "[]"),
        ("study.json", lambda text: text.replace('"successes": 40', '"successes": 39')),
    ],
)
def test_damage_is_reported_by_name_and_nothing_is_deleted(folder, name, damage):
    (folder / name).write_text(damage((folder / name).read_text()))
    before = contents(folder)
    for use in (Study.load, lambda folder: sweep(**GRID, out=folder)):
        with pytest.raises(ValueError, match=f"{name} is damaged"):
            use(folder)
    assert contents(folder) == before


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace("\n", ",my note\n").encode(),
        lambda text: text.replace(",40,40,", ",40,4,").encode(),
        lambda text: text[:70].encode(),
    ],
    ids=["European", "Unicode text", "another column", "another count", "cut short"],
)
def test_a_table_saved_by_a_spreadsheet_changes_no_count_and_is_kept(folder, save):
    expected, ours = Study.load(folder).successes, (folder / "results.csv").read_text()
    for number in 1, 2:
        (folder / "results.csv").write_bytes(save(ours))
        assert (Study.load(folder).successes == expected).all()
        assert (sweep(**GRID, out=folder).successes == expected).all()
        assert (folder / f"results-edited-{number}.csv").read_bytes() == save(ours)
    sweep(**GRID, out=folder)
    assert (folder / "results.csv").read_text() == ours and len([*folder.glob("*.csv")]) == 3


def test_a_later_format_asks_for_an_upgrade(folder):
    (folder / "study.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="newer jaxdfo"):
        Study.load(folder)


def test_a_second_run_on_a_folder_is_refused(folder):
    first = ledger.open_ledger(
        Experiment.checked(6, seed=3), folder, Study._whole, lambda same: same
    )
    with first, pytest.raises(ValueError, match="in use by another run"):
        sweep(**GRID, out=folder)


@pytest.mark.parametrize("writes", [0, 1, 2, 3])
def test_a_full_disk_loses_nothing_that_was_stored(folder, writes, monkeypatch):
    allowed = iter(range(writes))

    def fsync(file):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    larger = GRID | {"trials": 80}
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        sweep(**larger, out=folder)
    assert Study.load(folder).to_pandas().trials.min() >= 40
    assert (sweep(**larger, out=folder).successes == sweep(**larger).successes).all()
    assert not list(folder.glob("*.partial"))
