"""Gaussian elimination without exchanges, so that each row joins the walk ready for use.

The first p rows of U = L⁻¹A span the first p of A, and row p is zero on every column that the walk
can have fixed by then. Exchanging rows would change the trial. A tiny pivot therefore spoils U,
and the check then refuses the walk's proofs.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.linalg import add_diagonal

# The rows are taken in up to this many panels, each of at least this many. Within a panel the work
# goes entry by entry, and between them by matrix products. More panels take longer to compile.
_PANELS, _LEAST_PANEL = 4, 32


def eliminated(A: Array, columns: int) -> Array:
    """U, with zeros below the diagonal in the first `columns` columns.

    A pivot of zero becomes 1, so that rows of padding do not fill later solves with NaN.
    """
    return _by_panels(A, columns, max(-(-columns // _PANELS), _LEAST_PANEL))


def completed(U: Array, d: Array) -> Array:
    """Fill in the zeros that d starts with, so that it is null for as many rows of U."""
    right = jnp.where(jnp.arange(len(U)) < jnp.argmax(d != 0), U @ d, 0)[:, None]
    square = U[:, : len(U)].T
    start = lax.linalg.triangular_solve(square, right, left_side=True, lower=True, transpose_a=True)
    return d - jnp.pad(start[:, 0], (0, len(d) - len(U)))


def _by_panels(A: Array, columns: int, size: int) -> Array:
    if columns == 0:
        return A
    size = min(size, columns)
    top = _entry_by_entry(A[:size, :size])
    top = add_diagonal(top, jnp.diagonal(top) == 0)
    # The solves are transposed, which gives LAPACK its own layout.
    right = lax.linalg.triangular_solve(top.T, A[:size, size:].T, unit_diagonal=True).T
    below = lax.linalg.triangular_solve(top.T, A[size:, :size].T, left_side=True, lower=True).T
    rest = _by_panels(A[size:, size:] - below @ right, columns - size, size)
    return jnp.block([[jnp.triu(top), right], [jnp.zeros_like(below), rest]])


def _entry_by_entry(block: Array) -> Array:
    """L below the diagonal, and U on and above it."""
    places = jnp.arange(len(block))

    def clear_column(step: Array, block: Array) -> Array:
        row, pivot = block[step], block[step, step]
        shares = jnp.where((places > step) & (pivot != 0), block[:, step] / pivot, 0)
        return block - jnp.outer(shares, row * (places > step))

    # Each column is left as it stood when its turn came, so its pivot divides it into L's.
    cleared = lax.fori_loop(0, len(block), clear_column, block)
    pivots = jnp.diagonal(cleared)
    return jnp.where((places[:, None] > places) & (pivots != 0), cleared / pivots, cleared)
