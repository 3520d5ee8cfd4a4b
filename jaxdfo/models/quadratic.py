"""The model that `fit`, `estimate` and `minimize` return, and the picture of its pattern."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxdfo.runtime import checks
from jaxdfo.runtime.display import axes_or_new, fit_fonts, literal, shortened
from jaxdfo.runtime.layout import per_variable
from jaxdfo.runtime.precision import Precision, real_array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Quadratic:
    """m(x) = value + gradient·s + ½ sᵀ·hessian·s, where s = x - center.

    It is a pytree. A batch of models has the batch's shape in front of every field.

    Attributes:
        center: Shape (n,).
        value: The model at the center.
        gradient: Shape (n,).
        hessian: Shape (n, n), symmetric.

    >>> model = Quadratic([0, 0], 1.0, [1, 0], [[2, 3], [3, 0]])
    >>> model([[0, 0], [1, 1]])
    array([1., 6.])
    >>> model.interactions()
    [(0, 1, 3.0)]
    """

    center: Any
    value: Any
    gradient: Any
    hessian: Any

    def __call__(self, x: Any) -> Any:
        """The model at one point (n,) or at many (..., n).

        For a batch of models, the first axes of `x` are the batch's, or have length 1.
        """
        x = real_array("x", x)
        fields = [real_array(name, field) for name, field in vars(self).items()]
        checks.last_axis("x", x, fields[2].shape[-1], "one for each variable of the model")
        precision = Precision.of(x, *fields)
        with precision.scope():
            x, center, value, gradient, hessian = map(precision.cast, (x, *fields))
            batch = gradient.ndim - 1
            many = x.shape[batch:-1]
            # The points of each model go on one axis, so that its Hessian is applied once.
            points = x.reshape(*x.shape[:-1][:batch], int(np.prod(many)), x.shape[-1])
            steps = points - center[..., None, :]
            slopes = gradient[..., None, :]
            if not _is_view_of_zero(hessian):
                slopes = slopes + steps @ hessian / 2
            values = value[..., None] + precision.library.sum(slopes * steps, axis=-1)
        return precision.restore(values.reshape(values.shape[:-1] + many))

    def interactions(
        self, threshold: float = 0.0, *, scale: Any = 1.0
    ) -> list[tuple[int, int, float]]:
        """The nonzero entries above the Hessian's diagonal, as (i, j, entry), largest first.

        Args:
            threshold: Leave out entries no larger than this share of the Hessian's largest.
            scale: How far each variable ranges. The size of an entry is |entry|·scaleᵢ·scaleⱼ,
                so that variables in different units can be compared.
        """
        if _is_view_of_zero(self.hessian) and self.hessian.ndim == 2:
            return []
        hessian, sizes = self._entries(threshold, scale)
        rows, columns = np.nonzero(np.triu(sizes, 1))
        order = np.argsort(-sizes[rows, columns], kind="stable")
        pairs = zip(rows[order].tolist(), columns[order].tolist(), strict=True)
        return [(i, j, float(hessian[i, j])) for i, j in pairs]

    def sparse_hessian(self, threshold: float = 0.0, *, scale: Any = 1.0) -> Any:
        """The Hessian as a `scipy.sparse.csr_array`. The arguments are those of `interactions`."""
        from scipy.sparse import csr_array

        hessian, sizes = self._entries(threshold, scale)
        return csr_array(np.where(sizes > 0, hessian, 0.0))

    def plot(
        self,
        ax: Any = None,
        *,
        names: Sequence[Any] | None = None,
        threshold: float = 0.0,
        scale: Any = 1.0,
    ) -> Any:
        """Draw the Hessian's pattern and return the axes. `names` labels the variables."""
        sizes = self._entries(threshold, scale)[1]
        scaled = "" if np.all(np.asarray(scale) == 1) else " × the scales of its two variables"
        return plot_pattern(sizes, ax, names=names, label=f"|Hessian entry|{scaled}")

    def _entries(self, threshold: float, scale: Any) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian, and the size of each entry: zero unless it is above the threshold."""
        hessian = np.asarray(real_array("hessian", self.hessian), float)
        if hessian.ndim != 2:
            raise ValueError(
                f"this is a batch of models, of shape {hessian.shape[:-2]}: "
                "pick one with jax.tree.map(lambda field: field[index], model)"
            )
        if not np.isfinite(hessian).all():
            raise ValueError("the Hessian holds NaN or infinity: see the result's message")
        threshold = checks.positive("threshold", threshold, or_zero=True)
        scale = per_variable("scale", scale, len(hessian))
        sizes = np.abs(hessian) * scale * scale[:, None]
        return hessian, np.where(sizes > threshold * sizes.max(initial=0), sizes, 0.0)


def _is_view_of_zero(hessian: Any) -> bool:
    """Whether it is the Hessian of a linear fit, on which arithmetic would take n² memory."""
    is_view = isinstance(hessian, np.ndarray) and hessian.size > 0 and not any(hessian.strides)
    return is_view and hessian.flat[0] == 0


# More names than this would overlap along an axis, so then only every few are shown.
_MOST_LABELS = 40
_LONGEST_LABEL = 24
# Entries more than this many decades below the largest share the palest colour.
_DECADES = 6


def plot_pattern(
    matrix: Any, ax: Any = None, *, names: Sequence[Any] | None = None, label: str = "size"
) -> Any:
    """Colour a symmetric (n, n) matrix by the size of its entries. Zeros stay white."""
    from matplotlib import colormaps, colors, ticker

    sizes = np.abs(np.asarray(matrix, float))
    n = len(sizes)
    if names is not None and len(names) != n:
        raise ValueError(f"names has {len(names)} entries: give {n}, one for each variable")
    ax = axes_or_new(ax)
    shown = np.ma.masked_where(~np.isfinite(sizes) | (sizes == 0), sizes)
    largest, smallest = (shown.max(), shown.min()) if shown.count() else (1.0, 1.0)
    palest = np.clip(smallest, largest / 10**_DECADES, largest / 10)
    # Without the scale's palest end, the smallest entry still stands out from a zero.
    shades = colors.ListedColormap(colormaps["YlGnBu"](np.linspace(0.22, 1, 256)))
    shading = colors.LogNorm(palest, largest)
    image = ax.imshow(shown, cmap=shades, norm=shading, interpolation="none")
    if shown.count() and np.asarray(matrix).dtype != bool:
        ticks = ticker.LogLocator(subs=(1, 2, 5) if palest > largest / 300 else (1,))
        ax.figure.colorbar(image, ax=ax, label=label, ticks=ticks, format="%g").minorticks_off()
    if names is None:
        ax.set(xlabel="variable", ylabel="variable")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    else:
        places = range(0, n, -(-n // _MOST_LABELS))
        style = {"fontsize": "small" if len(places) <= 25 else "x-small", "usetex": False}
        labels = [_label(names[index], index) for index in places]
        ax.set_xticks(places, labels, rotation=90, **style)
        ax.set_yticks(places, labels, **style)
    pairs = np.count_nonzero(np.triu(shown.filled(0), 1))
    ax.set_title(f"Interacting pairs: {pairs:,} of {n * (n - 1) // 2:,}", fontsize="medium")
    return fit_fonts(ax)


def _label(name: Any, index: int) -> str:
    text = " ".join(str(name).split())
    label = literal(shortened(text, _LONGEST_LABEL))
    return f"{index + 1}: {label}" if label.count("?") > text.count("?") else label
