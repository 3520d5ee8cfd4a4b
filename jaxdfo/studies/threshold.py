"""Find a transition by spending the trials near it, round by round."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxdfo.runtime import checks
from jaxdfo.studies.design.experiment import LARGEST_COUNT, OPTIONS, Cell, Experiment, Grid, Tally
from jaxdfo.studies.kinds import kind_of
from jaxdfo.studies.kinds.kind import Kind, Targets
from jaxdfo.studies.resuming import open_study
from jaxdfo.studies.run import run_trials
from jaxdfo.studies.runners import Execution
from jaxdfo.studies.statistics import fit_transition
from jaxdfo.studies.study import Study

# Each cell gets this many trials while the transition is still being looked for.
_FIRST_TRIALS = 24
# A round's two cells lie this many widths of the transition from its estimate. Nearer tells more
# about the position, and less about the slope that the interval needs.
_SPREAD = 0.4
# A jump from none to all between neighbouring cells is believed after this many trials in each.
_STEP_TRIALS = 200


class _SearchGoal(NamedTuple):
    probability: float
    within: float
    max_trials: int


def find_threshold(
    n: int | None = None,
    sparsity: int | Iterable[int] | None = None,
    probability: float = 0.5,
    *,
    within: float = 0.5,
    max_trials: int = 100_000,
    nested: bool = False,
    out: str | os.PathLike | None = None,
    client: Any = None,
    precision: str = "float32",
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Find the samples that succeed with `probability`, in far fewer trials than a grid takes.

    Read the answer from `.transition(probability)` of the result. Its cells have unequal numbers
    of trials, and say little about other probabilities.

    Args:
        within: Stop when the 95% interval is at most twice this many samples wide.
        max_trials: Or when one sparsity has had this many trials.
        nested: Run nested trials at every sample count, until the interval is that narrow for
            each sparsity. The result then holds the other probabilities too.
        options: Like the other arguments, as in `sweep`.

    >>> study = find_threshold(6, sparsity=3, within=1)
    >>> samples, low, high = study.transition()
    >>> bool(14 < low[0] < samples[0] < high[0] <= low[0] + 2)
    True
    """
    if unknown := sorted(options.keys() - set(OPTIONS)):
        raise TypeError(
            f"find_threshold has no option {unknown[0]!r}: it chooses its own samples and trials "
            "for each `sparsity`. For a grid, or for delta and rho, use `sweep`"
        )
    experiment = Experiment.checked(n, nested=nested, **options)
    probability = checks.probability("probability", probability)
    within = checks.positive("within", within)
    goal = _SearchGoal(
        probability, within, checks.integer("max_trials", max_trials, 1, LARGEST_COUNT)
    )
    kind = kind_of(experiment)
    search = _add_nested_trials if experiment.nested else _add_cells
    sparsity, execution = kind.sparsities(sparsity), Execution.checked(client, precision, progress)
    return search(kind, sparsity, goal, out, execution)


def _add_cells(
    kind: Kind, sparsity: list[int], goal: _SearchGoal, out: Any, execution: Execution
) -> Study:
    """Each round puts independent trials on both sides of the latest estimate."""
    experiment, largest = kind.experiment, max(sparsity)
    expected = Grid.of(_guesses(experiment, largest, goal)[-1:], [largest])
    kind.check(Targets(expected, _FIRST_TRIALS), execution.runner)

    def next_round(tallies: Mapping[Cell, Tally]) -> dict[Cell, int]:
        rounds = (_next_cells(experiment, h, tallies, goal) for h in sparsity)
        return {cell: trials for cells in rounds for cell, trials in cells.items()}

    with open_study(kind, out, execution) as ledger:
        # An interrupted round is finished first, so that a resumed search decides as it would have.
        targets = {Cell(p, h): trials for p, h, trials in ledger.request.get("round", ())}
        while targets := targets or next_round(ledger.counts.tallies()):
            rows = [[*cell, trials] for cell, trials in targets.items()]
            ledger.request = {"sparsity": sparsity, **goal._asdict(), "round": rows}
            run_trials(kind, Targets.of_cells(targets), ledger, execution)
            targets = {}
    samples = sorted({c.samples for c in ledger.counts.tallies() if c.sparsity in sparsity})
    return Study(ledger.experiment, samples, sparsity, ledger.counts)


def _add_nested_trials(
    kind: Kind, sparsity: list[int], goal: _SearchGoal, out: Any, execution: Execution
) -> Study:
    """The rounds depend on the trials alone, so a resumed search ends where it would have."""
    grid = Grid.of(*kind.axes(None, sparsity))
    # The first round is large enough that some trials lie on either side of the answer.
    first = math.ceil(_FIRST_TRIALS / min(goal.probability, 1 - goal.probability))
    kind.check(Targets(grid, first), execution.runner)
    with open_study(kind, out, execution) as ledger:
        trials = min(ledger.request.get("round", first), goal.max_trials)
        while True:
            ledger.request = {"sparsity": sparsity, **goal._asdict(), "round": trials}
            run_trials(kind, Targets(grid, trials), ledger, execution)
            study = Study(ledger.experiment, grid.samples, sparsity, ledger.counts.latest())
            middle, low, high = study.transition(goal.probability)
            # Between two sample counts that no trial tells apart, more trials tell nothing.
            is_step = ((study.successes == 0) | (study.successes == study.trials)).all(axis=0)
            is_open = ~np.isnan(middle) & ~(is_step & (study.trials >= _STEP_TRIALS))
            half = (high - low)[is_open].max(initial=0) / 2
            if half <= goal.within or study.trials >= goal.max_trials:
                return study
            trials = min(study.trials + _more_trials(half, goal, study.trials), goal.max_trials)


def _more_trials(half: float, goal: _SearchGoal, spent: int) -> int:
    """An interval narrows with the root of the trials. Early ones are rough, so at most double."""
    return math.ceil(spent * min(max((half / goal.within) ** 2 - 1, 0.1), 1))


def _guesses(experiment: Experiment, sparsity: int, goal: _SearchGoal) -> list[int]:
    centre, width = experiment.gaussian_moments(sparsity)
    scores = ndtri(goal.probability) + np.array([-1.5, 0, 1.5])
    places = (round(centre + max(width, 1) * z) for z in scores)
    return sorted({min(max(1, p), experiment.most_samples) for p in places})


def _next_cells(
    experiment: Experiment, sparsity: int, tallies: Mapping[Cell, Tally], goal: _SearchGoal
) -> dict[Cell, int]:
    """The number of trials to bring each cell up to; nothing once the search is over."""
    seen = {c.samples: t for c, t in sorted(tallies.items()) if c.sparsity == sparsity and t.trials}
    spent = sum(tally.trials for tally in seen.values())
    places, more = _plan(experiment, sparsity, seen, goal)
    more = min(more, goal.max_trials - spent)
    shares = {p: len(range(index, more, len(places))) for index, p in enumerate(places)}
    return {Cell(p, sparsity): seen.get(p, Tally()).trials + k for p, k in shares.items() if k}


def _plan(
    experiment: Experiment, sparsity: int, seen: Mapping[int, Tally], goal: _SearchGoal
) -> tuple[list[int], int]:
    """Where to go next, and how many trials to share among those places."""
    if not seen:
        places = _guesses(experiment, sparsity, goal)
        return places, _FIRST_TRIALS * len(places)
    samples = np.array(list(seen))
    trials, successes = np.array([tally[:2] for tally in seen.values()]).T
    spent, first, last = int(trials.sum()), int(samples[0]), int(samples[-1])
    middle, low, high = fit_transition(samples, successes, trials, goal.probability, 0.95)
    if math.isnan(middle):  # The transition is not bracketed yet, so reach out as far again.
        reach, most = max(last - first, 2), min(2 * experiment.width, experiment.most_samples)
        if successes.sum() < goal.probability * spent:
            return ([min(last + reach, most)], _FIRST_TRIALS) if last < most else ([], 0)
        return ([max(first - reach, 1)], _FIRST_TRIALS) if first > 1 else ([], 0)
    if high - low <= 2 * goal.within or _is_a_step(seen, middle):
        return [], 0
    half = min(high - low, last - first) / 2
    gap = max(_SPREAD * experiment.gaussian_moments(sparsity)[1], half / 3, 0.5)
    below = max(round(middle - gap), 1)
    above = min(max(round(middle + gap), below + 1), experiment.most_samples)
    return sorted({below, above}), _more_trials(half, goal, spent)


def _is_a_step(seen: Mapping[int, Tally], middle: float) -> bool:
    below, above = (seen.get(math.floor(middle) + side, Tally()) for side in (0, 1))
    certain = min(below.trials, above.trials) >= _STEP_TRIALS
    return certain and below.successes == 0 and above.successes == above.trials
