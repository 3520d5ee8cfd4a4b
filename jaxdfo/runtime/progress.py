"""Progress bars, on standard error."""

from typing import Any

# Work that ends sooner than this shows no bar at all.
_DELAY_SECONDS = 1.0


def progress_bar(show: bool | None, **options: Any) -> Any:
    """With `show=None` the bar appears on a terminal or in a notebook, and never in a pipe."""
    from tqdm.auto import tqdm

    disable = None if show is None else not show
    delay = 0 if show else _DELAY_SECONDS
    return tqdm(disable=disable, delay=delay, leave=False, dynamic_ncols=True, **options)
