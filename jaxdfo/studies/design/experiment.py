"""What a study's trials are, and how each is judged: everything but the grid."""

import dataclasses
import inspect
import operator
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdfo.kernels.basis import BASES
from jaxdfo.kernels.fitting.interpolation import MODELS
from jaxdfo.kernels.greedy.algorithms import ALGORITHMS
from jaxdfo.recovery import sample_law
from jaxdfo.runtime import checks, machine
from jaxdfo.studies.design import own
from jaxdfo.studies.design.ensembles import ENSEMBLES, PATTERNS

# Sizes and trial numbers are 32-bit counters of the generator.
LARGEST_COUNT = 2**31 - 1
# A solved trial succeeds within this share of ‖x‖, if the user gave its solver or its signal.
# Otherwise, and with noise, it is within so many times the noise, plus that share for rounding.
_DEFAULT_TOL, _NOISE_FACTOR, _ROUNDING = 1e-4, 10, 1e-6
# A noisy trial must also be within this share of ‖x‖, or enough noise would let any answer pass.
_NOISY_ERROR_SHARE = 0.1
SOLVERS = ("l1", *ALGORITHMS)


class Cell(NamedTuple):
    samples: int
    sparsity: int


class Tally(NamedTuple):
    """The outcome of a cell's first `trials` trials, or of a run of them."""

    trials: int = 0
    successes: int = 0
    undecided: int = 0
    stragglers: int = 0  # These were settled on the host.
    # The rest stays empty where trials are not solved.
    squared_error: float = 0.0  # This is a sum over the trials that did not diverge.
    diverged: int = 0
    errors: Counter[int] = Counter()  # noqa: RUF012 (This histogram is never changed in place.)

    def plus(self, other: "Tally") -> "Tally":
        return Tally._make(map(operator.add, self, other))


# These fields of a tally are numbers.
TOTALS = Tally._fields[:-1]


class Grid(NamedTuple):
    """Every pair of a sample count and a sparsity. Both axes ascend."""

    samples: tuple[int, ...]
    sparsity: tuple[int, ...]

    @classmethod
    def of(cls, samples: Iterable[int], sparsity: Iterable[int]) -> "Grid":
        return cls(tuple(sorted(set(samples))), tuple(sorted(set(sparsity))))

    @classmethod
    def around(cls, cells: Collection[Cell]) -> "Grid":
        """The smallest grid that holds these cells."""
        return cls.of((cell.samples for cell in cells), (cell.sparsity for cell in cells))

    @property
    def largest(self) -> Cell:
        return Cell(self.samples[-1], self.sparsity[-1])

    def joined(self, other: "Grid") -> "Grid":
        return Grid.of(self.samples + other.samples, self.sparsity + other.sparsity)

    def covers(self, other: "Grid") -> bool:
        return self.joined(other) == self

    def holds(self, cell: Cell) -> bool:
        return cell.samples in self.samples and cell.sparsity in self.sparsity


class NestedOutcome(NamedTuple):
    """The outcome of a run of nested trials."""

    thresholds: np.ndarray  # (trials, sparsities): the least samples that succeed, or 0
    undecided: Counter[Cell]
    stragglers: Counter[Cell]


@dataclasses.dataclass(frozen=True)
class Experiment:
    """The options of `sweep` that define a study. Build one from a user's with `checked`."""

    n: int | None
    ensemble: str
    pattern: str
    seed: int
    columns: int | None = None  # Plain compressed sensing has this in place of n.
    model: str = "l1"
    basis: str = "psi"
    free_diagonal: bool = False
    noise: float = 0.0
    nested: bool = False
    nonnegative: bool = False
    solver: str | None = None
    signal: str | None = None
    tol: float | None = None
    # The largest relative error of a noisy success without `tol`. Formats 1 and 2 have none.
    error_share: float | None = None
    group: int = 1
    label: str | None = dataclasses.field(default=None, compare=False)
    functions: own.Functions = dataclasses.field(default=own.Functions(), compare=False)

    @classmethod
    def checked(
        cls,
        n: Any,
        *,
        ensemble: Any = "psi",
        pattern: Any = "random",
        seed: Any = 0,
        columns: Any = None,
        model: Any = "l1",
        basis: Any = "psi",
        free_diagonal: Any = False,
        noise: Any = 0.0,
        nested: Any = False,
        nonnegative: Any = False,
        solver: Any = None,
        signal: Any = None,
        tol: Any = None,
        group: Any = 1,
        label: Any = None,
    ) -> "Experiment":
        if (n is None) == (columns is None):
            raise ValueError(
                f"n={n} and columns={columns}: give n for a Hessian, or columns for plain "
                "compressed sensing, and not both"
            )
        if not isinstance(label, str | None):
            raise TypeError(f"label={label!r} is not a text: pass one")
        drawing = ensemble if callable(ensemble) else None
        solving = None if isinstance(solver, str) else solver
        experiment = cls(
            None if n is None else checks.integer("n", n, 1, LARGEST_COUNT),
            own.name_of("ensemble", drawing) or checks.choice("ensemble", ensemble, ENSEMBLES),
            checks.choice("pattern", pattern, PATTERNS),
            checks.integer("seed", seed, 0, 2**64 - 1),
            None if columns is None else checks.integer("columns", columns, 1, LARGEST_COUNT),
            checks.choice("model", model, MODELS),
            checks.choice("basis", basis, BASES),
            bool(free_diagonal),
            checks.positive("noise", noise, or_zero=True),
            bool(nested),
            bool(nonnegative),
            _solver_name(solver),
            own.name_of("signal", signal),
            None if tol is None else checks.positive("tol", tol),
            _NOISY_ERROR_SHARE if noise and tol is None else None,
            checks.integer("group", group, 1, LARGEST_COUNT),
            label,
            own.Functions(drawing, signal, solving, jax.config.read("jax_enable_x64")),
        )
        experiment._check_ensemble()
        experiment._check_combination()
        experiment._check_groups()
        machine.require_memory(400 * experiment.width, experiment.size_text, "make it smaller")
        return experiment

    def _check_ensemble(self) -> None:
        if self.n and self.ensemble in ENSEMBLES and ENSEMBLES[self.ensemble].plain:
            raise ValueError(f"ensemble={self.ensemble!r} has no Hessian: give columns, not n")
        if self.ensemble == "hadamard" and self.width.bit_count() != 1:
            below = 1 << self.width.bit_length() - 1
            nearest, other = sorted([below, 2 * below], key=lambda size: abs(size - self.width))
            raise ValueError(
                f"columns={self.width} is no size of the Hadamard transform, which has a power of "
                f"2: the nearest is {nearest}, and the next {other}"
            )

    def _check_combination(self) -> None:
        if self.n is None and self.has_points:
            raise ValueError(
                f"ensemble={self.ensemble!r} needs n: with columns, choose gaussian, rademacher, "
                "dct, hadamard, expander or fourier"
            )
        if self.n is None and (self.pattern != "random" or self.free_diagonal):
            raise ValueError("pattern and free_diagonal describe a Hessian: give n, not columns")
        if self.basis != "psi" and not self.has_points:
            raise ValueError(f"basis={self.basis!r} needs points: choose psi, ball or sphere")
        if self.nested and self.measures_error:
            given = [name for name in ("solver", "signal", "tol") if getattr(self, name)]
            other = given[0] if given else f"model={self.model!r}"
            cause = f"noise={self.noise:g}" if self.noise else other
            raise ValueError(
                f"nested=True cannot be combined with {cause}: such a trial is judged by its "
                "error, so its success at one cell proves nothing of the next. Leave out nested"
            )
        if self.model != "l1" and (self.solver or self.nonnegative):
            other = "solver" if self.solver else "nonnegative=True"
            raise ValueError(f"model={self.model!r} cannot be combined with {other}: leave one out")
        if self.nonnegative and self.solver in ALGORITHMS:
            raise ValueError(
                f"solver={self.solver!r} cannot honour nonnegative=True, since it holds no entry "
                "above zero: leave that out, and plant positive nonzeros with `signal`"
            )
        if self.nested and self.ensemble == "expander":
            raise ValueError(
                "ensemble='expander' cannot be nested: its ones move when rows are added. "
                "Leave out nested"
            )
        if self.nested and self.pattern == "block":
            raise ValueError(
                "pattern='block' cannot be nested: its blocks change size with the sparsity, so "
                "one support does not hold the last. Leave out nested, or choose another pattern"
            )

    def _check_groups(self) -> None:
        if self.group > 1 and self.n:
            raise ValueError(
                f"group={self.group} needs columns, since a Hessian's entries form no groups: give "
                "columns, not n"
            )
        sample_law.check_group(self.sparse, self.group)
        if self.real_group > 1 and (self.nonnegative or self.model != "l1"):
            first = "nonnegative=True" if self.nonnegative else f"model={self.model!r}"
            second = "ensemble='fourier'" if self.is_complex else f"group={self.group}"
            raise ValueError(f"{first} cannot be combined with {second}: leave one out")

    def definition(self) -> dict[str, Any]:
        """What tells this study from another, without the options that are at their defaults."""
        stored = (field for field in dataclasses.fields(self) if field.compare)
        return {f.name: getattr(self, f.name) for f in stored if getattr(self, f.name) != f.default}

    @property
    def size_text(self) -> str:
        return f"columns={self.columns}" if self.n is None else f"n={self.n}"

    @property
    def sparse(self) -> int:
        """The columns that the support is drawn from."""
        return self.n * (self.n + 1) // 2 if self.n else self.columns or 0

    @property
    def groups(self) -> int:
        """The groups that those columns form, and so the largest sparsity."""
        return self.sparse // self.group

    @property
    def labels(self) -> np.ndarray | None:
        """The `groups` that `certify` and `recover` take."""
        return np.arange(self.width) // self.group if self.group > 1 else None

    @property
    def is_complex(self) -> bool:
        return self.ensemble == "fourier"

    @property
    def parts(self) -> int:
        """The real numbers in each entry of a trial."""
        return 2 if self.is_complex else 1

    @property
    def real_group(self) -> int:
        """The real numbers in each group. The kernels see a complex entry as a group of two."""
        return self.parts * self.group

    @property
    def free(self) -> int:
        """The columns after those, which are always in use."""
        return self.n + 1 if self.n else 0

    @property
    def width(self) -> int:
        return self.sparse + self.free

    @property
    def freed(self) -> int:
        """The sparse columns that `free_diagonal` frees of their penalty."""
        return self.n if self.n and self.free_diagonal else 0

    @property
    def unpenalised(self) -> int:
        return self.free + self.freed

    @property
    def has_points(self) -> bool:
        return self.ensemble in ENSEMBLES and ENSEMBLES[self.ensemble].points

    @property
    def random_per_row(self) -> int:
        """The random numbers that make one row of A."""
        return self.n if self.n and self.has_points else self.width

    @property
    def matrix_free(self) -> bool:
        """Whether A is applied through its points, and never stored."""
        return self.has_points and self.basis == "psi" and not self.measures_error

    @property
    def measures_error(self) -> bool:
        """Trials are solved and compared with x, since no certificate decides them."""
        return self.noise > 0 or self.model != "l1" or bool(self.solver or self.signal or self.tol)

    def is_hopeless(self, cell: Cell) -> bool:
        """With more unknowns than samples, x is never the only solution, so no proof is sought."""
        unknowns = self.free + max(self.group * cell.sparsity, self.freed)
        return unknowns > cell.samples and not self.measures_error

    def penalised_sparsity(self, sparsity: Any) -> Any:
        """What a solver is told: the nonzeros, less those that are sure to lie in free columns."""
        freed = self.freed * (self.pattern != "random")
        library = jax.numpy if isinstance(sparsity, jax.Array) else np
        return library.clip(sparsity - freed, 0, self.groups - self.freed)

    def keyed_cell(self, cell: Cell) -> Cell:
        """The cell that a trial's key depends on. A nested trial is the same in every cell."""
        return Cell(0, 0) if self.nested else cell

    def value_counters(self, support: Any) -> Any:
        """Which random word gives each sparse column its value, as `generator.bits` takes them.

        In a nested trial column j takes word j, whatever the support, so this is only their number.
        Otherwise the k-th nonzero takes word k.
        """
        return self.sparse if self.nested else support.cumsum() - 1

    @property
    def tolerance(self) -> float | None:
        """The largest relative error of a success, or None if the noise decides what is near."""
        has_default = (self.solver or self.signal) and not self.noise
        return self.tol or (_DEFAULT_TOL if has_default else None)

    def is_near(self, error: Any, size: Any) -> Any:
        """Whether a solved trial succeeds, from ‖x̂ - x‖ and ‖x‖."""
        if self.tolerance:
            return error <= self.tolerance * size
        near = error <= _NOISE_FACTOR * self.noise + _ROUNDING * size
        return near & (error <= self.error_share * size) if self.error_share else near

    def criterion(self) -> str:
        """What a success is, where that is not plain recovery."""
        if self.tolerance:
            return f"success: relative error ≤ {self.tolerance:g}"
        also = f" and {self.error_share:.0%} of ‖x‖" if self.error_share else ""
        return f"success: error ≤ {_NOISE_FACTOR} × noise{also}" * (self.noise > 0)

    @property
    def drawn_on_host(self) -> bool:
        """Whether the user's functions draw the trials, or `recover` has to solve for groups."""
        needs_recover = self.real_group > 1 and self.measures_error and not self.solver
        return self.ensemble not in ENSEMBLES or self.signal is not None or needs_recover

    @property
    def most_samples(self) -> int:
        is_transform = self.ensemble in ENSEMBLES and ENSEMBLES[self.ensemble].transform
        return self.width if is_transform else LARGEST_COUNT

    def check_samples(self, samples: int) -> None:
        if samples > self.most_samples:
            raise ValueError(
                f"samples={samples} is too many for ensemble={self.ensemble!r}: the transform has "
                f"only {self.width} rows"
            )

    def check_sparsity(self, sparsity: int) -> None:
        if self.n:
            sample_law.check_sparsity(self.n, sparsity)
        else:
            sample_law.check_groups_fit(self.sparse, self.group, sparsity)

    def gaussian_moments(self, sparsity: float) -> tuple[float, float]:
        """The centre and width of the transition, were the matrix Gaussian."""
        at_random = self.pattern == "random"
        on_diagonal = sparsity * self.freed / self.sparse if at_random else self.freed
        counts = self.groups - self.freed, self.unpenalised, max(sparsity - on_diagonal, 0)
        centre, width = sample_law.gaussian_moments(*counts, self.nonnegative, self.real_group)
        return centre / self.parts, width / self.parts

    @property
    def solver_name(self) -> str:
        """For people to read."""
        if self.solver in ALGORITHMS:
            return ALGORITHMS[self.solver].__name__
        if self.solver:
            return own.readable("solver", self.solver)
        return "ℓ1" if self.model == "l1" else "Frobenius"

    def title(self) -> str:
        return ", ".join(filter(None, [self.label, *self.traits()]))

    def traits(self) -> list[str]:
        """The phrases that describe it, in titles and legends."""
        known = ENSEMBLES.get(self.ensemble)
        matrix = known.label if known else own.readable("ensemble", self.ensemble)
        if self.has_points:
            matrix = f"{'ψ' if self.basis == 'psi' else 'canonical basis'} on {matrix}"
        parts = [
            matrix,
            f"n = {self.n}" if self.n else f"{self.columns} columns",
            self.group > 1 and f"groups of {self.group}",
            self.n and f"{self.pattern} pattern",
            self.free_diagonal and "free diagonal",
            self.model == "frobenius" and "Frobenius",
            self.nonnegative and "non-negative",
            self.signal and own.readable("signal", self.signal),
            self.solver and self.solver_name,
            self.noise and f"noise {self.noise:g}",
            self.criterion(),
        ]
        return [str(part) for part in parts if part]


def _solver_name(solver: Any) -> str | None:
    """The stored name, which is None for ℓ1 minimisation."""
    if isinstance(solver, str):
        return None if checks.choice("solver", solver, SOLVERS) == "l1" else solver
    own.asked_of(solver)
    return own.name_of("solver", solver)


# What a user may say of an experiment: the arguments of `Experiment.checked`.
OPTIONS = tuple(inspect.signature(Experiment.checked).parameters)
