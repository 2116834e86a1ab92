"""Faults: putting them in words, and waiting longer after each in a row."""

import re
import time

from calorbus.api import RetryLater, UserError
from calorbus.api.settings import REVEALED


class Backoff:
    def __init__(self, first_s: float = 0.25, longest_s: float = 30.0) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self.failures = 0
        self._retry_at_s = 0.0

    def failed(self, wait_s: float | None = None) -> float:
        """Count a failure, and return how long to wait."""
        if wait_s is None:
            wait_s = min(self._first_s * 2 ** min(self.failures, 20), self._longest_s)
        self.failures += 1
        self._retry_at_s = time.monotonic() + wait_s
        return wait_s

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._retry_at_s


def describe(error: BaseException) -> str:
    """A fault in one line."""
    return redact(str(error) if isinstance(error, UserError | RetryLater) else f"{type(error).__name__}: {error}")


def redact(text: str) -> str:
    """The text without the secrets that this process has read, and without passwords inside URLs."""
    for secret in sorted(REVEALED, key=len, reverse=True):
        text = text.replace(secret, "***") if len(secret) >= 4 else text
    return re.sub(r"(?<=://)[^\s/@]+@", "***@", text)
