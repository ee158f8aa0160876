"""The check of `min_confidence`, and the confidences that it is compared with."""

import math
from typing import Any

from rtsort.core.errors import RtsortError


def check_min_confidence(min_confidence: float) -> None:
    if not 0 <= min_confidence <= 1:
        raise RtsortError(f"min_confidence is {min_confidence!r}, but it is a probability. Give 0 to 1, such as 0.99.")


def confidences_of(spikes: dict[str, Any], min_confidence: float, endpoint: str) -> list[float]:
    """One per spike of a `spikes` message. A daemon of an older release sends none, which gives NaN."""
    confidences: list[float] | None = spikes.get("confidence")
    if confidences is None and min_confidence:
        raise RtsortError(f"{endpoint} sends no confidences. Upgrade that rtsort, or leave min_confidence out.")
    return confidences or [math.nan] * len(spikes["sample"])
