"""Know a user's function again: keep marks of a few trials, and redo those on resuming.

Every call is at a size that the study has used.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from jaxdfo.studies.design import own, trials
from jaxdfo.studies.design.experiment import Cell, Experiment, Tally, Witness
from jaxdfo.studies.design.on_device import Segment
from jaxdfo.studies.execution import own_solver, planning
from jaxdfo.studies.store.formats import Record

# Each cell keeps its first trials. With a solver, also its first success and its first failure.
_FIRST = 2
# On resuming, each cell's first witness is drawn again, and this many more. So many are solved.
_DRAWN_AGAIN, _SOLVED_AGAIN = 256, 32
# How far another machine's rounding may move a mark, and a solver's error.
_SAME_DRAW, _SAME_ERROR = 1e-6, 1e-3
# A study of format 1 has no witnesses. Its cells are run again, up to about this many trials.
_RUN_AGAIN = 2000


def try_out(experiment: Experiment, cells: Collection[Cell]) -> None:
    """Find a fault of the ensemble or the signal now, before a folder is made."""
    possible = [cell for cell in cells if not planning.is_hopeless(experiment, cell)]
    if not (experiment.drawn_on_host and possible):
        return
    cell = max(possible)
    if role := _differing(_witness(experiment, cell, 0), *_marked(experiment, cell, 0)):
        raise ValueError(
            f"the {role} gave two results for one seed: draw only from the `rng` that it is given"
        )
    if experiment.nested and (ensemble := experiment.functions.ensemble):
        key = trials.host_key(experiment, cell, 0)
        own.nested_matrix(ensemble, key, min(cells).samples, cell.samples, experiment.width)


def first_witnesses(experiment: Experiment, runs: Mapping[Cell, range]) -> list[Witness]:
    """Of the ensemble and the signal, for the cells that these runs begin."""
    if experiment.solver or not experiment.drawn_on_host:
        return []
    places = [(cell, trial) for cell, run in runs.items() for trial in run[:_FIRST]]
    return [_witness(experiment, cell, trial) for cell, trial in places if trial < _FIRST]


def solver_witnesses(experiment: Experiment, solved: own_solver.Solved, before: Tally) -> list:
    """`before` is the cell's tally without these trials."""
    (cell, run), (errors, sizes, _) = solved.segment, solved.measured
    found, known = [], {True: before.successes, False: before.trials - before.successes}
    for trial, error, near in zip(run, errors, experiment.is_near(errors, sizes), strict=True):
        if trial < _FIRST or not known[bool(near)]:
            found.append(
                _witness(experiment, cell, trial)._replace(error=float(error), near=bool(near))
            )
        known[bool(near)] = 1
    return found


def _witness(experiment: Experiment, cell: Cell, trial: int) -> Witness:
    return _marked(experiment, cell, trial)[0]


def _marked(experiment: Experiment, cell: Cell, trial: int) -> tuple[Witness, list[float]]:
    """A mark is a projection on a fixed, irregular direction. Also returns the arrays' lengths."""
    arrays = [array.ravel() for array in trials.draw(experiment, cell, trial)[:2]]
    marks = [float(array @ np.cos(np.arange(1, len(array) + 1) ** 1.5)) for array in arrays]
    return Witness(*cell, trial, marks[0], marks[1]), [float(np.linalg.norm(a)) for a in arrays]


def _differing(stored: Witness, found: Witness, lengths: list[float]) -> str | None:
    pairs = ("ensemble", stored.matrix, found.matrix), ("signal", stored.signal, found.signal)
    for (role, old, new), length in zip(pairs, lengths, strict=True):
        if not abs(old - new) <= _SAME_DRAW * length:
            return role
    return None


def difference(record: Record, rerun: Callable[[Mapping[Cell, int]], Mapping]) -> str | None:
    """What shows that the stored trials are not those of the record's functions, if anything.

    `rerun` takes the numbers of trials for some cells to their tallies.
    """
    experiment = record.experiment
    if not record.witnesses:
        return _in_counts(record, rerun) if experiment.functions.ensemble else None
    firsts = [witness for witness in record.witnesses if witness.trial == 0]
    later = _spread([witness for witness in record.witnesses if witness.trial], _DRAWN_AGAIN)
    for witness in firsts + later if experiment.drawn_on_host else ():
        if role := _differing(witness, *_marked(experiment, witness.cell, witness.trial)):
            return f"its {role} drew other numbers for {_place(witness)}"
    # Two solvers that succeed return the same x, so failures tell them apart best.
    kinds = ([w for w in record.witnesses if w.near is near] for near in (False, True))
    for witness in (w for kind in kinds for w in _spread(kind, _SOLVED_AGAIN // 2)):
        rows = planning.covering_shape(experiment, list(record.tallies)).rows
        segment = Segment(witness.cell, range(witness.trial, witness.trial + 1))
        solved = own_solver.solve(own_solver.SolverBlock(experiment, segment, rows))
        if solved.failure:
            raise solved.failure
        (error,), (size,), _ = solved.measured
        near = bool(experiment.is_near(error, size))
        alike = math.isclose(error, witness.error or 0, rel_tol=_SAME_ERROR)
        if near != witness.near or not (alike or (near and not experiment.noise)):
            return (
                f"its solver missed x by {witness.error:.4g}, not {error:.4g}, in "
                f"{_place(witness)} (a solver must seed any random numbers from its arguments)"
            )
    return None


def _in_counts(record: Record, rerun: Callable) -> str | None:
    """The cells with the most samples come first, and then those whose trials disagree most."""
    experiment = record.experiment
    run = {
        c: t
        for c, t in record.tallies.items()
        if t.trials and not planning.is_hopeless(experiment, c)
    }

    def priority(cell: Cell) -> tuple:
        return (
            cell == max(run),
            min(run[cell].successes, run[cell].trials - run[cell].successes),
            cell,
        )

    chosen: dict[Cell, int] = {}
    for cell in sorted(run, key=priority, reverse=True):
        if len(chosen) < 2 or sum(chosen.values()) + run[cell].trials <= _RUN_AGAIN:
            chosen[cell] = run[cell].trials
    for cell, found in rerun(chosen).items():
        stored = run[cell]
        alike = math.isclose(found.squared_error, stored.squared_error, rel_tol=0.01, abs_tol=1e-12)
        if (
            abs(found.successes - stored.successes) > found.undecided + stored.undecided
            or not alike
        ):
            return (
                f"its ensemble gave other results at samples={cell.samples}, sparsity="
                f"{cell.sparsity}: {stored.successes} successes, not {found.successes}"
            )
    return None


def _spread(witnesses: Iterable[Witness], count: int) -> list[Witness]:
    """From the largest cell to the smallest."""
    ordered = sorted(witnesses, key=lambda witness: witness[:3], reverse=True)
    return ordered[:: -(-len(ordered) // count) or 1]


def _place(witness: Witness) -> str:
    return f"trial {witness.trial} at samples={witness.samples}, sparsity={witness.sparsity}"
