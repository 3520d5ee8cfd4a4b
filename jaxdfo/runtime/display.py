"""Plots, status messages and progress bars. Their libraries are slow to import, so load late."""

import functools
import io
import shutil
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdfo.runtime.files import write_atomically

_SIZE = (7.0, 5.0)
_MOST_NAMED = 10
# Journals refuse the Type 3 fonts that Matplotlib would embed.
_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
_NO_FONT = (
    "No font that Matplotlib knows has all the letters of a name, so the plot shows ? for those: "
    "install one, such as Noto Sans CJK, and delete Matplotlib's font cache."
)


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=_SIZE, layout="constrained")[1]


def two_panels(ax: Any, widening: float) -> Any:
    """Replace the axes by two side by side, in a figure that is this many times as wide."""
    figure = ax.figure
    figure.clear()
    figure.set_figwidth(widening * figure.get_figwidth())
    return figure.subplots(1, 2)


def printable(text: str) -> str:
    """Control characters become escapes, since they would steer a terminal and spoil an SVG."""
    return "".join(ascii(c)[1:-1] if c != "\n" and _is_control(c) else c for c in text)


def _is_control(letter: str) -> bool:
    return unicodedata.category(letter) in ("Cc", "Cs") or letter in "\ufffe\uffff"


def literal(text: str) -> str:
    """The user's text, escaped so that Matplotlib does not read it as mathematics.

    Call `fit_fonts` once it is drawn.
    """
    text = printable(text)
    if lacking := {letter for letter in text if _font_with(letter) is None}:
        warnings.warn(_NO_FONT, stacklevel=1)  # From one line, Python shows it only once.
    return "".join("?" if letter in lacking else letter for letter in text).replace("$", r"\$")


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def fit_fonts(ax: Any) -> Any:
    """Let each text of these axes fall back on fonts that have its letters."""
    from matplotlib.text import Text

    for text in ax.findobj(Text):
        if extra := sorted(filter(None, set(map(_font_with, text.get_text())))):
            text.set_fontfamily([*text.get_fontfamily(), *extra])
    return ax


def _font_with(letter: str) -> str | None:
    """The name of a font with this letter: empty for the usual font, and None if there is none."""
    if letter.isascii():
        return ""
    from matplotlib.font_manager import FontProperties, findfont, fontManager

    if ord(letter) in _letters(findfont(FontProperties())):
        return ""
    # The font named Last Resort has every letter, but only as a box.
    fonts = (f for f in fontManager.ttflist if f.style == "normal" and "Last Resort" not in f.name)
    plainest = sorted(fonts, key=lambda font: (font.weight not in (400, "normal"), font.name))
    return next((font.name for font in plainest if ord(letter) in _letters(font.fname)), None)


@functools.cache
def _letters(path: str) -> frozenset[int]:
    from matplotlib.font_manager import get_font

    try:
        return frozenset(get_font(path).get_charmap())
    except (OSError, RuntimeError):  # Matplotlib's list of fonts may be stale.
        return frozenset()


def image_format(path: Path) -> str:
    from matplotlib import rcParams
    from matplotlib.backend_bases import FigureCanvasBase

    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} names no image format: end it in .png, .pdf or .svg")
    if suffix == "pgf" and not shutil.which(program := rcParams["pgf.texsystem"]):
        raise ValueError(f"{path} needs {program}: install TeX, or end it in .png, .pdf or .svg")
    return suffix


def save_plot(draw: Callable[[Any], Any], path: Path) -> None:
    """Call `draw(ax)` and write the picture, without pyplot and so without a display."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    kind = image_format(path)
    figure = Figure(figsize=_SIZE, layout="constrained")
    draw(figure.subplots())
    image = io.BytesIO()
    try:
        with rc_context(_TRUETYPE):
            figure.savefig(image, format=kind, dpi=200)
    except Exception as error:
        if kind != "pgf":
            raise
        cause = str(error).partition("\n")[0]
        raise ValueError(f"TeX failed on {path} ({cause}): end it in .pdf or .svg") from None
    write_atomically(path, image.getvalue())


def variables(names: Sequence[str]) -> str:
    """Such as "variables 0, 3", for a message."""
    more = f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else ""
    return f"variable{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{more}"


def describe(status: Any, messages: Sequence[str] | Mapping[int, str]) -> str:
    """One problem's message or, for a batch, each message once with how many it applies to."""
    status = np.asarray(status)
    if status.ndim == 0:
        return messages[int(status)]
    codes, counts = np.unique(status, return_counts=True)
    counted = zip(codes.tolist(), counts, strict=True)
    lines = [f"{count} of {status.size}: {messages[int(code)]}" for code, count in counted]
    return "\n".join(lines) or "The batch is empty."


# Work that ends sooner than this shows no bar at all.
_DELAY_SECONDS = 1.0


def progress_bar(show: bool | None, **options: Any) -> Any:
    """With `show=None` the bar appears on a terminal or in a notebook, and never in a pipe."""
    from tqdm.auto import tqdm

    disable = None if show is None else not show
    delay = 0 if show else _DELAY_SECONDS
    return tqdm(disable=disable, delay=delay, leave=False, dynamic_ncols=True, **options)
