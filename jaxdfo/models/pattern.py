"""The picture of which variables interact."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdfo.runtime.display import axes_or_new, literal

# More names than this overlap along an axis, so only every few are shown.
_MOST_LABELS = 40
_LONGEST_LABEL = 24
# Entries further below the largest share the palest colour.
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
    image = ax.imshow(
        shown, cmap=shades, norm=colors.LogNorm(palest, largest), interpolation="none"
    )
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
        labels = [_label(names[index]) for index in places]
        ax.set_xticks(places, labels, rotation=90, **style)
        ax.set_yticks(places, labels, **style)
    pairs = np.count_nonzero(np.triu(shown.filled(0), 1))
    ax.set_title(f"Interacting pairs: {pairs:,} of {n * (n - 1) // 2:,}", fontsize="medium")
    return ax


def _label(name: Any) -> str:
    text = " ".join(str(name).split())
    return literal(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…")
