"""Draw a trial's matrix, solution and noise from its key: in NumPy, or in JAX if the key is."""

import itertools
import zlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdfo.kernels import basis as bases
from jaxdfo.kernels.l1.certify.nesting import Nesting
from jaxdfo.kernels.l1.certify.verdict import Planted
from jaxdfo.runtime import checks, machine
from jaxdfo.studies.design import ensembles, generator, own
from jaxdfo.studies.design.ensembles import PATTERNS, support_ranks
from jaxdfo.studies.design.experiment import LARGEST_COUNT, Cell, Experiment, Grid

# A key gives a table of random words, whose first rows make the matrix. Each other part of a trial
# takes one of its last rows, which no matrix reaches.
_SUPPORT, _VALUES, _FREE_VALUES, _NOISE = (2**32 - stream for stream in (1, 2, 3, 4))
_IMAGINARY_VALUES, _IMAGINARY_NOISE = 2**32 - 5, 2**32 - 6


class Trial(NamedTuple):
    """One problem of a study: is `x` the only solution of `recover(A, A @ x, free=free)`?"""

    A: np.ndarray
    x: np.ndarray
    free: int


class NoisyTrial(NamedTuple):
    """How near is `x` to the solution of `recover(A, b, free=free, max_residual=max_residual)`?"""

    A: np.ndarray
    x: np.ndarray
    free: int
    b: np.ndarray
    max_residual: Any


def draw_trial(
    n: int | None = None,
    samples: int | None = None,
    sparsity: int | None = None,
    trial: int | None = None,
    *,
    ensemble: str | own.Generator = "psi",
    pattern: str = "random",
    seed: int = 0,
    columns: int | None = None,
    basis: str = "psi",
    free_diagonal: bool = False,
    noise: float = 0.0,
    nested: bool = False,
    nonnegative: bool = False,
    signal: own.Signal | None = None,
    group: int = 1,
) -> Any:
    """The very problem that `sweep` judges as trial number `trial` of a cell, counting from 0.

    It depends on these arguments alone, so another solver can check any verdict of any study.
    They mean what they do in `sweep`. With `nested`, a trial with more samples has the same first
    rows, and one with a larger sparsity keeps the nonzeros that it had.

    Returns:
        `Trial(A, x, free)`. With `free_diagonal`, the squares' columns are moved to the front of
        the free ones. With `noise`, two more fields follow: `b` and `max_residual`.

    >>> A, x, free = draw_trial(n=4, samples=12, sparsity=2, trial=0)
    >>> A.shape, free, int((x[:-free] != 0).sum())
    ((12, 15), 5, 2)
    """
    place = {"samples": samples, "sparsity": sparsity, "trial": trial}
    if missing := [name for name, value in place.items() if value is None]:
        raise TypeError(f"draw_trial lacks {' and '.join(missing)}: say which trial of which cell")
    kind = {"ensemble": ensemble, "pattern": pattern, "seed": seed, "columns": columns}
    variant = {"basis": basis, "free_diagonal": free_diagonal, "noise": noise, "nested": nested}
    planting = {"nonnegative": nonnegative, "signal": signal, "group": group}
    experiment = Experiment.checked(n, **kind, **variant, **planting)
    cell = Cell(
        checks.integer("samples", samples, 1, LARGEST_COUNT), checks.integer("sparsity", sparsity)
    )
    experiment.check_samples(cell.samples)
    experiment.check_sparsity(cell.sparsity)
    trial = checks.integer("trial", trial, 0, LARGEST_COUNT)
    size = 32 * (cell.samples + 8) * experiment.width * experiment.parts
    what = f"a trial with {experiment.size_text} and samples={samples}"
    machine.require_memory(size, what, "make it smaller")
    drawn = draw(experiment, cell, trial)
    return drawn if experiment.noise else Trial(*drawn[:3])


def draw(experiment: Experiment, cell: Cell, trial: int) -> NoisyTrial:
    key = host_key(experiment, cell, trial)
    return complete(experiment, key, cell, matrix(experiment, key, cell.samples), experiment.noise)


def host_key(experiment: Experiment, cell: Cell, trial: int) -> np.ndarray:
    return key_of(experiment, generator.seed_words(experiment.seed), cell, trial)


def key_of(experiment: Experiment, seed: Any, cell: Cell, trial: Any) -> Any:
    """The ensemble and the way of solving play no part, so that studies can be compared."""
    size = experiment.n or LARGEST_COUNT + experiment.width
    return generator.trial_keys(seed, size, *experiment.keyed_cell(cell), trial)


def complete(experiment: Experiment, key: Any, cell: Cell, A: Any, noise: Any) -> NoisyTrial:
    """The rest of a trial, given its matrix. That may be padded with rows of zeros."""
    library = key.__array_namespace__()
    support, counters = _nonzeros(experiment, key, cell.sparsity)
    free_words = generator.bits(key, [_FREE_VALUES], experiment.free)[0]
    values = _normal(experiment, key, [_VALUES, _IMAGINARY_VALUES], counters)
    sparse = library.where(support, values, 0)
    if signal := experiment.functions.signal:
        given = own.nonzeros(signal, generator.bits(key, [_VALUES], 2)[0], int(support.sum()))
        sparse[support] = given * (np.sign(values[support]) if experiment.is_complex else 1)
    x = library.concatenate([sparse, generator.normal(free_words)])
    if experiment.nonnegative:
        if signal and (lowest := x[_penalised(experiment)].min(initial=0)) < 0:
            raise ValueError(f"the signal returned {lowest:g}, but nonnegative=True: change one")
        x = library.where(_penalised(experiment), abs(x), x)
    if experiment.n and experiment.basis == "canonical":  # Write the same function in that basis.
        _, _, scale, offset = map(np.array, bases.tables(experiment.n, "psi")[:4])
        x = x - (offset @ x) * (np.arange(len(x)) == len(x) - 1)
        x *= scale / bases.tables(experiment.n, "canonical")[2]
    errors = _normal(experiment, key, [_NOISE, _IMAGINARY_NOISE], len(A))
    errors *= cell.samples > np.arange(len(A))
    # This is the mean of the squared noise plus two deviations, so x is feasible 19 times in 20.
    allowed = noise * (cell.samples + 2 * (2 // experiment.parts * cell.samples) ** 0.5) ** 0.5
    order = np.argsort(~_penalised(experiment), kind="stable") if experiment.freed else slice(None)
    b = A @ x + noise * errors
    return NoisyTrial(A[:, order], x[order], experiment.unpenalised, b, allowed)


def planted(experiment: Experiment, key: Any, sparsity: Any) -> Planted:
    """The signs of a trial's solution, or its groups' directions: all that a verdict needs."""
    support, counters = _nonzeros(experiment, key, sparsity)
    if (size := experiment.real_group) > 1:
        x = real_vector(support * _normal(experiment, key, [_VALUES, _IMAGINARY_VALUES], counters))
        return Planted.of(x, np.ones(len(x), bool), np.arange(len(x), dtype=np.int32) // size)
    words = generator.bits(key, [_VALUES], counters)[0]
    signs = key.__array_namespace__().pad(-generator.sign(words) * support, (0, experiment.free))
    with_penalty = _penalised(experiment)
    signs = abs(signs) if experiment.nonnegative else signs
    return Planted(signs * with_penalty, (signs != 0) | ~with_penalty)


def nesting(experiment: Experiment, key: Array, sparsity: Array, capacity: int) -> Nesting:
    """The order in which a nested trial fixes its columns, and their signs.

    The columns without a penalty come first. A nonzero on one of those changes no verdict.
    """
    if (size := experiment.real_group) > 1:
        order = jnp.argsort(_ranks(experiment, key, 0).repeat(size)).astype(jnp.int32)
        signs, _, labels = planted(experiment, key, experiment.groups)
        place = jnp.argsort(order).astype(jnp.int32)
        return Nesting(order[:capacity], place, signs, size * sparsity, labels)
    # NumPy sums the constants, since XLA would take many seconds to fold a long sum.
    unpenalised = jnp.asarray(np.cumsum(~_penalised(experiment), dtype=np.int32))
    with_penalty = jnp.asarray(_penalised(experiment))
    sequence = jnp.argsort(_ranks(experiment, key, 0))
    fixed = unpenalised[-1] + jnp.cumsum(jnp.pad(with_penalty[sequence], (1, 0)), dtype=jnp.int32)
    place = jnp.where(with_penalty, unpenalised.at[sequence].set(fixed[1:]), unpenalised) - 1
    order = jnp.zeros_like(place).at[place].set(jnp.arange(len(place), dtype=place.dtype))
    signs = -generator.sign(generator.bits(key, [_VALUES], experiment.width)[0]) * with_penalty
    signs = abs(signs) if experiment.nonnegative else signs
    return Nesting(order[:capacity], place, signs, fixed[sparsity])


def _nonzeros(experiment: Experiment, key: Any, sparsity: Any) -> tuple[Any, Any]:
    """The support, and the counter of the random word that each entry on it takes."""
    ranks = _ranks(experiment, key, sparsity)
    support = (ranks <= key.__array_namespace__().sort(ranks)[sparsity - 1]) & (sparsity > 0)
    support = support.repeat(experiment.group)
    return support, experiment.value_counters(support)


def _normal(experiment: Experiment, key: Any, streams: list[int], counters: Any) -> Any:
    """Normal numbers of mean square 1. Complex ones take the second stream too."""
    parts = generator.normal(generator.bits(key, streams[: experiment.parts], counters))
    return (parts[0] + 1j * parts[1]) * 0.5**0.5 if experiment.is_complex else parts[0]


def _ranks(experiment: Experiment, key: Any, sparsity: Any) -> Any:
    tiers = PATTERNS[experiment.pattern](experiment.n or 0, sparsity)
    return support_ranks(generator.bits(key, [_SUPPORT], experiment.groups)[0], tiers)


def real_vector(vector: Any) -> Any:
    """As the kernels take it: each complex entry is its real part, and then its imaginary part."""
    if vector.dtype.kind != "c":
        return vector
    parts = vector.__array_namespace__().stack([vector.real, vector.imag], -1)
    return parts.reshape(*vector.shape[:-1], -1)


def real_matrix(A: Any) -> Any:
    """The matrix that acts on those vectors. A complex row gives two, so the first stay first."""
    if A.dtype.kind != "c":
        return A
    rows = real_vector(A.__array_namespace__().stack([A.conj(), 1j * A.conj()], -2))
    return rows.reshape(*A.shape[:-2], -1, rows.shape[-1])


def digest_of_trials() -> int:
    """A checksum of a few trials, to tell whether another installation draws the same ones."""
    digest = zlib.crc32(generator.GENERATOR.encode())
    pairs = zip(ensembles.ENSEMBLES, itertools.cycle(PATTERNS))
    for index, (ensemble, pattern) in enumerate(pairs):
        experiment = Experiment(3, ensemble, pattern, 2**40 + index, nested=index % 2 == 1)
        if ensembles.ENSEMBLES[ensemble].plain:
            experiment = Experiment(None, ensemble, "random", index, 8, nonnegative=index % 2 == 1)
        A, x, *_ = draw(experiment, Cell(2, 4), index)
        digest = zlib.crc32(real_vector(np.append(A, x)).astype("<f4").tobytes(), digest)
    return digest


def matrix(experiment: Experiment, key: np.ndarray, samples: int) -> np.ndarray:
    if experiment.functions.ensemble is not None:
        return own.matrix(experiment.functions.ensemble, key, samples, experiment.width)
    ensemble = ensembles.ENSEMBLES[experiment.ensemble]
    entries = ensemble.entries(key, samples, experiment.random_per_row, samples)
    if not experiment.has_points:
        return entries
    # The compiled `psi_matrix` is not used, since its last digit may depend on the compiler.
    first, second, scale, offset = bases.tables(experiment.random_per_row, experiment.basis)[:4]
    lifted = np.hstack([entries, np.ones((samples, 1))])
    return np.array(scale) * lifted[:, first] * lifted[:, second] - offset


def nested_matrix(experiment: Experiment, grid: Grid, trial: int) -> np.ndarray:
    """All the rows of a nested trial, as real ones. The user's ensemble is checked to be nested."""
    key, fewest, most = host_key(experiment, grid.largest, trial), grid.samples[0], grid.samples[-1]
    if experiment.functions.ensemble is None:
        return real_matrix(matrix(experiment, key, most))
    return own.nested_matrix(experiment.functions.ensemble, key, fewest, most, experiment.width)


def _penalised(experiment: Experiment) -> np.ndarray:
    mask = np.arange(experiment.width) < experiment.sparse
    row, column = np.triu_indices(experiment.freed)
    mask[np.flatnonzero(row == column)] = False
    return mask
