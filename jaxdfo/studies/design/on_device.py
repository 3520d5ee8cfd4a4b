"""The trials of trials.py, drawn in JAX, so that a device needs only their numbers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdfo.kernels.basis import basis_matrix
from jaxdfo.kernels.l1.admm import Dense, Operator, Psi
from jaxdfo.kernels.l1.certify.projectors import Nesting
from jaxdfo.studies.design import generator
from jaxdfo.studies.design.ensembles import ENSEMBLES, support_ranks
from jaxdfo.studies.design.experiment import Experiment
from jaxdfo.studies.design.trials import SUPPORT, VALUES


class MatrixKind(NamedTuple):
    """All that a compiled program must know of a built-in ensemble."""

    ensemble: str
    basis: str
    rows: int
    width: int  # of what the ensemble draws

    @classmethod
    def of(cls, experiment: Experiment, rows: int) -> "MatrixKind":
        """The user's ensembles, whose matrices are drawn on the host, share one program."""
        ensemble = experiment.ensemble if experiment.ensemble in ENSEMBLES else ""
        return cls(ensemble, experiment.basis, rows, experiment.drawn)

    def draw(self, key: Array, samples: Array) -> Operator:
        """The rows after the first `samples` are zero."""
        ensemble = ENSEMBLES[self.ensemble]
        entries = ensemble.entries(key, self.rows, self.width)
        used = jnp.arange(self.rows) < samples
        if ensemble.points and self.basis == "psi":
            return Psi.of(entries, used)
        A = basis_matrix(entries, self.basis) if ensemble.points else entries
        return Dense(A * used[:, None])


def nesting(key: Array, tiers: Array, penalised: Array, sparsity: Array, capacity: int) -> Nesting:
    """The columns without a penalty come first. A nonzero on one of those changes no verdict."""
    support_words, value_words = generator.bits(key, [SUPPORT, VALUES], len(tiers))
    sequence = jnp.argsort(support_ranks(support_words, tiers))
    counted = penalised[sequence]
    unpenalised = jnp.cumsum(~penalised, dtype=jnp.int32)
    fixed = unpenalised[-1] + jnp.cumsum(jnp.pad(counted, (1, 0)), dtype=jnp.int32)
    place = (
        jnp.where(penalised, jnp.zeros_like(unpenalised).at[sequence].set(fixed[1:]), unpenalised)
        - 1
    )
    order = jnp.zeros_like(place).at[place].set(jnp.arange(len(place), dtype=place.dtype))
    signs = jnp.pad(-generator.sign(value_words), (0, len(penalised) - len(tiers))) * penalised
    return Nesting(order[:capacity], place, signs, fixed[sparsity])
