"""What the audit of a run tested, and what it found."""

from __future__ import annotations

from dataclasses import dataclass

from ppl.results.text import abbreviate, printable


@dataclass(frozen=True)
class Audit:
    """A test of the draws against the density as it was declared, with no rewrite.

    `tested` names the variables that were moved, and `untested` those that were too dear or could not be. `tests`
    standard scores were taken, each on at least `draws` draws. The `largest` in size was that of the statistic and the
    variables in `where`. A large one is taken again on other draws, and the audit has `passed` unless that confirms it.
    """

    tested: tuple[str, ...] = ()
    untested: tuple[str, ...] = ()
    tests: int = 0
    draws: int = 0
    largest: float = 0.0
    where: str = ""
    passed: bool = True

    def __str__(self) -> str:
        parts = []
        if not self.passed or self.tests:
            parts.append(
                f"The audit {'passed' if self.passed else 'failed'}: {self.tests:,} tests of {abbreviate(self.tested)} "
                f"against the declared density, each on at least {self.draws:,} draws. "
                f"The largest standard score is {self.largest:.1f}, in {self.where}."
            )
        if self.untested:
            parts.append(f"The audit could not test {abbreviate(self.untested)}.")
        return printable(" ".join(parts) or "The audit had nothing to test.")
