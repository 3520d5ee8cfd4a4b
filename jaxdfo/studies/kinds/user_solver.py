"""Independent trials that the user's solver is given, and that are judged by its error.

A plain solver takes them one by one, in a process on each core. A jitted one takes them in batches
on the device. A block has the trials of one cell.
"""

import functools
import math
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from time import monotonic
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdfo.runtime import devices, workers
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.processes import Calls, call_each
from jaxdfo.runtime.solver import Generated
from jaxdfo.studies.design import fingerprints, own, trials
from jaxdfo.studies.design.experiment import Cell, Grid
from jaxdfo.studies.design.fingerprints import Fingerprint
from jaxdfo.studies.design.on_device import Segment, TrialList, TrialRecipe
from jaxdfo.studies.kinds import planning
from jaxdfo.studies.kinds.kind import Block, Blocks, Missing
from jaxdfo.studies.kinds.solved import LARGEST_ERROR, Measured, Solved
from jaxdfo.studies.runners import Execution, Runner
from jaxdfo.studies.store.formats import Record
from jaxdfo.studies.store.ledger import Ledger

# A plain solver's block takes about this long, and its matrices at most this many bytes. A shorter
# block loses less to a crash, and spends more of its time on being sent.
_BLOCK_SECONDS, _BLOCK_BYTES = 0.1, 2**24
# One call of a jitted solver has this many trials on a CPU, and at most this many on a GPU.
_CPU_BATCH, _GPU_BATCH = 32, 1024
# A solver's needs are unknown, so it is left room for this many copies of each matrix.
_COPIES = 64
# On resuming, up to this many stored failures are solved again, and as many successes.
_SOLVED_AGAIN = 16
# Another machine's rounding may change a solver's error by this share.
_SAME_ERROR = 1e-3


class SolverOutcome(NamedTuple):
    segment: Segment  # It ends where the solver failed.
    measured: Measured
    seconds: float
    failure: ValueError | None


class UserSolver(Solved):
    # A plain solver's cost is unknown, so its blocks grow from one trial as outcomes come in.
    _timely_size = 1

    @property
    def _is_jitted(self) -> bool:
        return isinstance(own.unwrapped(self.experiment.functions.solver), jax.stages.Wrapped)

    def first_fingerprints(self, runs: Mapping[Cell, range]) -> list[Fingerprint]:
        """They hold the solver's errors too, so `record` takes them."""
        return []

    def cut(self, missing: Missing, share: int, execution: Execution) -> Blocks:
        # All cells have the rows of the largest, so that they share the program that draws them.
        shape = planning.covering_shape(self.experiment, missing.grid.largest)
        batch = self._is_jitted and execution.runner.ask(self._batch_size, shape.rows)
        fitting = max(_BLOCK_BYTES // (8 * shape.rows * self.experiment.width), 1)
        whole_run = execution.precision, missing.grid, missing.trials

        def blocks() -> Iterator[Block]:
            for cell, run in missing.runs.items():
                while some := run[: batch or min(self._timely_size, fitting)]:
                    run = run[len(some) :]
                    yield Block((Segment(cell, some),), shape, len(some), *whole_run)

        return Blocks(blocks(), missing.trials)

    def outcomes(self, blocks: Iterable[Block], runner: Runner, bytes_each: int) -> Generator:
        mapping = runner.map if self._is_jitted else runner.map_with_processes
        return mapping(self.run, blocks, bytes_each)

    def run(self, block: Block, call: Callable[..., Calls] = call_each) -> SolverOutcome:
        return self._solve(block.segments[0], block.shape.rows, call)

    def record(self, ledger: Ledger, outcome: SolverOutcome) -> Exception | None:
        """After a failure the blocks under way are still counted, unless they would leave a gap."""
        cell, run = outcome.segment
        if run and run.start == ledger.counts.trials_of(cell):
            results = self.judged(outcome.measured)
            before = ledger.counts.tallies()[cell]
            # A cell keeps its first trials, its first success and its first failure.
            has = {True: before.successes > 0, False: before.successes < before.trials}
            errors, verdicts = outcome.measured.error.tolist(), results.success.tolist()
            for trial, error, success in zip(run, errors, verdicts, strict=True):
                if trial < fingerprints.FIRST_TRIALS or not has[success]:
                    drawn = fingerprints.of_trial(self.experiment, cell, trial)
                    finite = error if math.isfinite(error) else None
                    ledger.add_fingerprints([drawn._replace(error=finite, success=success)])
                has[success] = True
            ledger.counts.add(cell, *results.tallies([len(run)]))
            timely = len(run) * _BLOCK_SECONDS / max(outcome.seconds, 1e-6)
            self._timely_size = max(int(min(timely, 2 * self._timely_size)), 1)
        return outcome.failure

    def changed_solver(self, stored: Record) -> str | None:
        experiment = self.experiment
        # Two solvers that succeed return the same x, so failures tell them apart best.
        for success in False, True:
            alike = [each for each in stored.fingerprints if each.success is success]
            for each in fingerprints.spread(alike, _SOLVED_AGAIN):
                largest = Grid.around(stored.counts.tallies()).largest
                segment = Segment(each.cell, range(each.trial, each.trial + 1))
                with workers.as_worker():
                    again = self._solve(segment, planning.covering_shape(experiment, largest).rows)
                if again.failure:
                    raise again.failure
                (error,), (size,), _ = again.measured
                is_rounding = success and not experiment.noise
                then = math.inf if each.error is None else each.error
                is_same = is_rounding or math.isclose(error, then, rel_tol=_SAME_ERROR)
                if experiment.is_near(error, size) != success or not is_same:
                    return (
                        f"its solver missed x by {then:.4g}, not {error:.4g}, in "
                        f"{each.place} (a solver must seed any random numbers from its arguments)"
                    )
        return None

    def _solve(
        self, segment: Segment, rows: int, call: Callable[..., Calls] = call_each
    ) -> SolverOutcome:
        experiment, (cell, run), began = self.experiment, segment, monotonic()
        if self._is_jitted:
            planted, calls = self._solve_in_a_batch(segment, rows)
        else:
            drawn = [trials.draw(experiment, cell, trial) for trial in run]
            planted, problems = [each.x for each in drawn], [(t.A, t.b, t.free) for t in drawn]
            functions = experiment.functions
            calls = call(functions.solver, problems, functions.x64, dict(self._told(cell)))
        norms: list[Any] = []
        for found, x in zip(calls.results, planted, strict=False):
            if fault := _fault(found, x):
                calls = calls._replace(failure=fault, trace="")
                break
            norms.append((_error(found, x), np.linalg.norm(x)))
        failure = None
        if calls.failure:
            failure = ValueError(
                f"the solver {own.readable('solver', experiment.solver or '')!r} {calls.failure} "
                f"in the cell samples={cell.samples}, sparsity={cell.sparsity}, at trial "
                f"{run[len(norms)]}: draw_trial gives that problem. Mend the solver, and a stored "
                "study goes on from there"
            )
            if calls.trace:
                failure.add_note(calls.trace)
        errors, sizes = np.reshape(norms, (-1, 2)).T
        measured = Measured(errors, sizes, np.ones(len(norms), bool))
        solved = Segment(cell, run[: len(norms)])
        return SolverOutcome(solved, measured, monotonic() - began, failure)

    def _told(self, cell: Cell) -> tuple[tuple[str, Any], ...]:
        """The keyword arguments that the solver asks for."""
        experiment = self.experiment
        sparsity = int(experiment.penalised_sparsity(cell.sparsity))
        known = {"sparsity": sparsity, "noise": experiment.noise}
        return tuple((name, known[name]) for name in own.asked_of(experiment.functions.solver))

    def _batch_size(self, rows: int) -> int:
        """The trials in one call of a jitted solver on this worker's device: a power of 2."""
        fitting = devices.memory() // (8 * _COPIES * rows * self.experiment.width)
        most = _GPU_BATCH if devices.facts().has_many_lanes else _CPU_BATCH
        return 1 << min(most, max(int(fitting), 1)).bit_length() - 1

    def _solve_in_a_batch(self, segment: Segment, rows: int) -> tuple[Any, Calls]:
        """Returns the planted x of each trial, and what the solver made of them."""
        experiment, functions, (cell, run) = self.experiment, self.experiment.functions, segment
        # A short block repeats its last trial, so that each sample count is compiled once.
        size = max(self._batch_size(rows), len(run))
        numbers = np.minimum(np.arange(size, dtype=np.int32), len(run) - 1)
        if experiment.drawn_on_host:
            drawn = [trials.draw(experiment, cell, trial) for trial in run]
            A, b, x = (np.array([getattr(t, name) for t in drawn])[numbers] for name in "Abx")
        else:
            listed = TrialList.of(experiment, [segment], 1)
            A, b, x = _draw(TrialRecipe.of(experiment, rows), listed, numbers)
        if not functions.x64:
            narrow = np.complex64 if experiment.is_complex else np.float32
            A, b = A.astype(narrow), b.astype(narrow)
        try:
            with jax.enable_x64(functions.x64):
                fixed = functions.solver, self._told(cell), experiment.unpenalised, cell.samples
                found = _mapped(*fixed, A, b)
                calls = Calls(list(np.asarray(found)[: len(run)]))
        except Exception as error:
            first = str(error).partition("\n")[0]
            calls = Calls([], f"raised {type(error).__name__}({first!r})", traceback.format_exc())
        return np.asarray(x), calls


def _fault(found: np.ndarray, x: np.ndarray) -> str | None:
    if found.dtype.kind not in "fiub" + x.dtype.kind:
        return f"returned {'complex numbers' if found.dtype.kind == 'c' else 'no numbers'}"
    return None if found.shape == x.shape else f"returned shape {found.shape}, not {x.shape},"


def _error(found: np.ndarray, x: np.ndarray) -> float:
    """It is infinite only if the solver returned NaN or infinity."""
    if not np.isfinite(found).all():
        return math.inf
    with np.errstate(over="ignore"):
        return min(float(np.linalg.norm(found - x)), LARGEST_ERROR)


@functools.partial(compiled, static=1)
def _draw(recipe: TrialRecipe, listed: TrialList, numbers: Any) -> tuple:
    drawn = jax.vmap(lambda number: recipe.whole_trial(Generated(listed, number)))(numbers)
    return drawn.A, drawn.b, drawn.x


@functools.partial(compiled, static=4, calls_user=True)
def _mapped(solver: Callable, told: tuple, free: int, samples: int, A: Any, b: Any) -> Any:
    def solve(A: Any, b: Any) -> Any:
        return jax.numpy.asarray(solver(A[:samples], b[:samples], free, **dict(told)))

    return jax.vmap(solve)(A, b)
