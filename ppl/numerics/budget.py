"""A limit on work that is counted rather than timed, so that a plan is the same on every machine and thread."""

from __future__ import annotations

from ppl.errors import Declined


class Budget:
    """So many units of work. `reason` words the refusal, with `{}` for the limit."""

    def __init__(self, limit: int, reason: str) -> None:
        self.limit, self.reason, self.spent = limit, reason, 0

    def spend(self, amount: int = 1) -> None:
        self.spent += amount
        if self.spent > self.limit:
            raise Declined(self.reason.format(f"{self.limit:,}"))
