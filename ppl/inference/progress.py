"""A progress bar that appears only once a run has proved long."""

from __future__ import annotations

import sys
import time
from typing import Any

PATIENCE = 1.0  # seconds


class Progress:
    def __init__(self, at_once: bool) -> None:
        self.due = time.monotonic() + PATIENCE * (not at_once)
        self.bar: Any = None
        self(0.0)

    @staticmethod
    def wanted(progress: bool | None) -> bool:
        if progress is not None:
            return bool(progress)
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())

    def __call__(self, fraction: float) -> None:
        if self.bar is None and time.monotonic() >= self.due:
            from tqdm.auto import tqdm

            self.bar = tqdm(total=1.0, desc="sampling", leave=False, bar_format="{l_bar}{bar}| {elapsed}<{remaining}")
        if self.bar is not None:
            self.bar.update(fraction - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
