"""What the user sees: plots, status messages and progress bars. Their libraries load late."""

import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdfo.runtime.files import write_atomically

_SIZE = (7.0, 5.0)


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=_SIZE, layout="constrained")[1]


def literal(text: str) -> str:
    """The user's text, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def image_format(path: Path) -> str:
    from matplotlib.backend_bases import FigureCanvasBase

    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} names no image format: end it in .png, .pdf or .svg")
    return suffix


def save_plot(draw: Callable[[Any], Any], path: Path) -> None:
    """Call `draw(ax)` and write the picture, without pyplot and so without a display."""
    from matplotlib.figure import Figure

    kind = image_format(path)
    figure = Figure(figsize=_SIZE, layout="constrained")
    draw(figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=200)
    write_atomically(path, image.getvalue())


def describe(status: Any, messages: Sequence[str] | Mapping[int, str]) -> str:
    """One problem's message or, for a batch, each message once with how many it applies to."""
    status = np.asarray(status)
    if status.ndim == 0:
        return messages[int(status)]
    codes, counts = np.unique(status, return_counts=True)
    lines = [
        f"{k} of {status.size}: {messages[int(c)]}" for c, k in zip(codes, counts, strict=True)
    ]
    return "\n".join(lines) or "The batch is empty."


# Work that ends sooner than this shows no bar at all.
_DELAY_SECONDS = 1.0


def progress_bar(show: bool | None, **options: Any) -> Any:
    """With `show=None` the bar appears on a terminal or in a notebook, and never in a pipe."""
    from tqdm.auto import tqdm

    disable = None if show is None else not show
    delay = 0 if show else _DELAY_SECONDS
    return tqdm(disable=disable, delay=delay, leave=False, dynamic_ncols=True, **options)
