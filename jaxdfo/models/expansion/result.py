"""`Expansion`: a polynomial model of a function, with the statistics that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxdfo.models.expansion import plots
from jaxdfo.models.expansion.indices import Indices
from jaxdfo.models.expansion.named import by_name, is_frame
from jaxdfo.models.expansion.polynomials import Polynomials, products
from jaxdfo.runtime import checks
from jaxdfo.runtime.display import axes_or_new
from jaxdfo.runtime.precision import Precision, real_array

# Predictions are made in blocks of about this many terms × points, to keep the memory flat.
_BLOCK = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Expansion:
    """A sum of products of polynomials that are orthonormal for the inputs. Call it to predict.

    Attributes:
        success: `error` is at most 0.1, and the columns are independent. For `sensitivity`, the
            indices are also settled.
        message: That verdict in words, with the reason if it is no.
        error: The mean squared error on runs that were left out, over the values' variance.
        mean: Of the model, over the inputs' distributions.
        variance: Likewise. It holds no noise.
        pair_sobol: Shape (n, n): the share of the variance in each pair's interaction alone.
        names: Of the n variables.
        degrees: Shape (terms, n): each term's degree in each variable. The first is the constant.
        coefficients: Shape (terms,).
        points: Shape (nfev, n): the runs.
        values: Shape (nfev,), with NaN for a run that failed.
        left_out: Shape (nfev,): each value as it was predicted without its run. NaN for a run that
            was never left out.
    """

    success: bool
    message: str
    error: float
    mean: float
    variance: float
    pair_sobol: np.ndarray
    names: list[Any]
    degrees: np.ndarray
    coefficients: np.ndarray
    points: np.ndarray
    values: np.ndarray
    left_out: np.ndarray
    _polynomials: Polynomials = field(kw_only=True)
    _first: Indices = field(kw_only=True)
    _total: Indices = field(kw_only=True)

    @property
    def nfev(self) -> int:
        """The runs, failed ones included."""
        return len(self.values)

    @property
    def sobol(self) -> np.ndarray:
        """Shape (n,): the share of the variance that each variable explains alone."""
        return self._first.values.copy()

    @property
    def total_sobol(self) -> np.ndarray:
        """Shape (n,): the share in which each variable has any part."""
        return self._total.values.copy()

    @property
    def logarithmic(self) -> np.ndarray:
        """Shape (n,): true for a variable whose polynomials are in its logarithm."""
        return self._polynomials.logarithmic.copy()

    def sobol_interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays (low, high), between which each true first-order index lies."""
        return self._first.interval(checks.probability("confidence", confidence))

    def total_sobol_interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The same for the total indices."""
        return self._total.interval(checks.probability("confidence", confidence))

    def __call__(self, points: Any) -> Any:
        """Predict at points of shape (..., n), or by name from a dict, Series or DataFrame.

        It works under `jit`, `vmap` and `grad`.
        """
        if isinstance(points, Mapping) or is_frame(points):
            points = by_name(points, self.names)
        points, n = real_array("points", points), len(self.names)
        checks.last_axis("points", points, n, "one for each variable")
        precision = Precision.of(points)
        if precision.traced:
            with precision.scope():
                return self._predict(precision.cast(points))
        rows = np.asarray(points, float).reshape(-1, n)
        width = len(self.coefficients) + n * self._polynomials.steps.shape[1]
        blocks = np.array_split(rows, len(rows) * width // _BLOCK + 1)
        with np.errstate(all="ignore"):
            found = np.concatenate([self._predict(block) for block in blocks])
        return precision.restore(found.reshape(points.shape[:-1]))

    def _predict(self, points: Any) -> Any:
        terms = products(self._polynomials.table(points), self.degrees)
        return terms @ self.coefficients.astype(points.dtype)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each variable: its indices, and their 95% intervals."""
        import pandas as pd

        names = "sobol", "sobol_low", "sobol_high", "total_sobol", "total_low", "total_high"
        columns = self.sobol, *self.sobol_interval(), self.total_sobol, *self.total_sobol_interval()
        index = pd.Index(self.names, name="variable")
        return pd.DataFrame(dict(zip(names, columns, strict=True)), index)

    def plot(self, ax: Any = None) -> Any:
        """Draw the indices of up to 20 leading variables, with 95% intervals. Returns the axes."""
        ax = axes_or_new(ax)
        return plots.draw_indices(ax, self.names, self._first, self._total, self.success)

    def plot_left_out(self, ax: Any = None) -> Any:
        """Draw the runs that were left out against their predictions. Returns the axes."""
        return plots.draw_left_out(axes_or_new(ax), self.values, self.left_out, self.error)

    def __repr__(self) -> str:
        sizes = f"{len(self.coefficients)} terms in {len(self.names)} variables"
        return f"<Expansion of {sizes}, from {self.nfev} runs. {self.message}>"
