"""A program with its machine code. Both are kept on the model, so a second call pays for neither."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ppl.checks.improper import require_proper
from ppl.graph.joint import Joint, joint_of
from ppl.inference.recovery import Recovery
from ppl.inference.sweep import Sweep
from ppl.language.model import Model
from ppl.lazy import cached_property
from ppl.log import say
from ppl.planning.lessons import Lessons
from ppl.planning.program import Program
from ppl.planning.registry import strategies


class CompiledProgram(Program):
    def __init__(self, joint: Joint, method: Any, lessons: Lessons) -> None:
        super().__init__(joint, method, lessons)
        require_proper(joint, self.choices, lessons)
        self._recoveries: dict[tuple[str, ...], Recovery] = {}

    @cached_property
    def sweep(self) -> Sweep:
        unknowns = [unknown for choice in self.markov for unknown in choice.block.unknowns]
        return Sweep(self.markov, self.choices.rest.touching(unknowns))

    def recovery(self, names: tuple[str, ...]) -> Recovery:
        if names not in self._recoveries:
            constants = [f for f in self.choices.uncounted if not self.markov or f.plate.roots.isdisjoint(self.sampled)]
            self._recoveries[names] = Recovery(self.joint, self.sampled, self.exact, names, constants)
        return self._recoveries[names]


def program_of(model: Model, method: Any, lessons: Lessons | None = None) -> CompiledProgram:
    """The program for a method, given the attempts that have failed. Its plan is logged when it is first made."""
    joint, lessons = joint_of(model), lessons or Lessons()
    key = _hashable(method), lessons.key, tuple(strategies())
    programs = model._cache.programs
    if key not in programs:
        with np.errstate(all="ignore"):
            program = programs[key] = CompiledProgram(joint, method, lessons)
        if (text := program.plan.to_text(80)) not in model._logged:  # whatever the width of the terminal is now
            model._logged.add(text)
            say(str(program.plan))
    return programs[key]


def _hashable(method: Any) -> Hashable:
    if isinstance(method, Mapping):
        return tuple((name, _hashable(one)) for name, one in method.items())
    return method if isinstance(method, Hashable) else repr(method)
