"""Status codes as words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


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
