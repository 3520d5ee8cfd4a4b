"""What every plot shares. Matplotlib is imported late, because it takes half a second."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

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
