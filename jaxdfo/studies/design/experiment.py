"""What a study's trials are, and how each is judged: everything but the grid."""

import dataclasses
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.kernels.basis import BASES
from jaxdfo.kernels.fitting.interpolation import MODELS
from jaxdfo.recovery import sample_law
from jaxdfo.runtime import checks, machine
from jaxdfo.studies.design import ensembles
from jaxdfo.studies.design.ensembles import ENSEMBLES, PATTERNS

# Sizes and trial numbers are 32-bit counters of the generator.
LARGEST_COUNT = 2**31 - 1


class Cell(NamedTuple):
    samples: int
    sparsity: int


class Tally(NamedTuple):
    """The outcome of a cell's first `trials` trials, or of a run of them."""

    trials: int = 0
    successes: int = 0
    undecided: int = 0
    stragglers: int = 0  # settled on the host
    squared_error: float = 0.0  # summed, in a study that measures errors

    def plus(self, other: "Tally") -> "Tally":
        return Tally._make(ours + theirs for ours, theirs in zip(self, other, strict=True))


class Grid(NamedTuple):
    """Both axes ascend."""

    samples: tuple[int, ...]
    sparsity: tuple[int, ...]

    @classmethod
    def of(cls, samples: Iterable[int], sparsity: Iterable[int]) -> "Grid":
        return cls(tuple(sorted(set(samples))), tuple(sorted(set(sparsity))))

    def joined(self, other: "Grid") -> "Grid":
        return Grid.of(self.samples + other.samples, self.sparsity + other.sparsity)

    def covers(self, other: "Grid") -> bool:
        return self.joined(other) == self

    def holds(self, cell: Cell) -> bool:
        return cell.samples in self.samples and cell.sparsity in self.sparsity


class Stairs(NamedTuple):
    """The outcome of a run of nested trials."""

    thresholds: np.ndarray  # (trials, sparsities): the least samples that succeed, or 0
    undecided: Counter[Cell]
    stragglers: Counter[Cell]


@dataclasses.dataclass(frozen=True)
class Experiment:
    n: int | None
    ensemble: str
    pattern: str
    seed: int
    columns: int | None = None  # in place of n, for plain compressed sensing
    model: str = "l1"
    basis: str = "psi"
    free_diagonal: bool = False
    noise: float = 0.0
    nested: bool = False
    generator: ensembles.Generator | None = dataclasses.field(default=None, compare=False)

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
    ) -> "Experiment":
        if (n is None) == (columns is None):
            raise ValueError(
                f"n={n} and columns={columns}: give n for a Hessian, or columns for plain "
                "compressed sensing, and not both"
            )
        experiment = cls(
            None if n is None else checks.integer("n", n, 1, LARGEST_COUNT),
            "" if callable(ensemble) else checks.choice("ensemble", ensemble, ENSEMBLES),
            checks.choice("pattern", pattern, PATTERNS),
            checks.integer("seed", seed, 0, 2**64 - 1),
            None if columns is None else checks.integer("columns", columns, 1, LARGEST_COUNT),
            checks.choice("model", model, MODELS),
            checks.choice("basis", basis, BASES),
            bool(free_diagonal),
            checks.positive("noise", noise, or_zero=True),
            bool(nested),
        )
        experiment._check_combination()
        machine.require_memory(400 * experiment.width, experiment.size, "make it smaller")
        if callable(ensemble):
            name = ensembles.name_of(ensemble, experiment.width)
            if nested:
                rows = min(experiment.width, 8)
                ensembles.generate_nested(
                    ensemble, np.zeros(2), rows // 2 or 1, rows, experiment.width
                )
            return dataclasses.replace(experiment, ensemble=name, generator=ensemble)
        return experiment

    def _check_combination(self) -> None:
        if self.n is None and self.has_points:
            raise ValueError(
                f"ensemble={self.ensemble!r} needs n: with columns, choose gaussian or rademacher"
            )
        if self.n is None and (self.pattern != "random" or self.free_diagonal):
            raise ValueError("pattern and free_diagonal describe a Hessian: give n, not columns")
        if self.basis != "psi" and not self.has_points:
            raise ValueError(f"basis={self.basis!r} needs points: choose psi, ball or sphere")
        if self.nested and self.measures_error:
            cause = f"noise={self.noise:g}" if self.noise else f"model={self.model!r}"
            raise ValueError(
                f"nested=True cannot be combined with {cause}: such a trial is judged by its "
                "error, so its success at one cell proves nothing of the next. Leave out nested"
            )
        if self.nested and self.pattern == "block":
            raise ValueError(
                "pattern='block' cannot be nested: its blocks change size with the sparsity, so "
                "one support does not hold the last. Leave out nested, or choose another pattern"
            )

    def definition(self) -> dict[str, Any]:
        """What tells this study from another, without the options that are at their defaults."""
        stored = (field for field in dataclasses.fields(self) if field.compare)
        return {f.name: getattr(self, f.name) for f in stored if getattr(self, f.name) != f.default}

    @property
    def size(self) -> str:
        return f"columns={self.columns}" if self.n is None else f"n={self.n}"

    @property
    def sparse(self) -> int:
        """The columns that the support is drawn from."""
        return self.n * (self.n + 1) // 2 if self.n else self.columns or 0

    @property
    def free(self) -> int:
        """The columns after those, which are always in use."""
        return self.n + 1 if self.n else 0

    @property
    def width(self) -> int:
        return self.sparse + self.free

    @property
    def freed(self) -> int:
        """Sparse columns that carry no penalty."""
        return self.n if self.n and self.free_diagonal else 0

    @property
    def has_points(self) -> bool:
        return self.ensemble in ENSEMBLES and ENSEMBLES[self.ensemble].points

    @property
    def drawn(self) -> int:
        """Random numbers in each row."""
        return self.n if self.n and self.has_points else self.width

    @property
    def matrix_free(self) -> bool:
        return self.has_points and self.basis == "psi" and not self.measures_error

    @property
    def measures_error(self) -> bool:
        """Trials are solved and compared with x, since no certificate decides them."""
        return self.noise > 0 or self.model != "l1"

    @property
    def drawn_on_host(self) -> bool:
        return self.ensemble not in ENSEMBLES

    def check_sparsity(self, sparsity: int) -> None:
        if self.n:
            sample_law.check_sparsity(self.n, sparsity)
        elif sparsity > self.sparse:
            raise ValueError(f"sparsity={sparsity} is too large for {self.size}: lower it")

    def gaussian_moments(self, sparsity: float) -> tuple[float, float]:
        """The centre and width of the transition, were the matrix Gaussian."""
        at_random = self.pattern == "random"
        on_diagonal = sparsity * self.freed / self.sparse if at_random else self.freed
        return sample_law.gaussian_moments(
            self.sparse - self.freed, self.free + self.freed, max(sparsity - on_diagonal, 0)
        )

    def title(self) -> str:
        matrix = ENSEMBLES[self.ensemble].label if self.ensemble in ENSEMBLES else self.ensemble
        if self.has_points:
            matrix = f"{'ψ' if self.basis == 'psi' else 'canonical basis'} on {matrix}"
        parts = [
            matrix,
            f"n = {self.n}" if self.n else f"{self.columns} columns",
            self.n and f"{self.pattern} pattern",
            self.free_diagonal and "free diagonal",
            self.model == "frobenius" and "Frobenius",
            self.noise and f"noise {self.noise:g}",
        ]
        return ", ".join(str(part) for part in parts if part)
