"""Decide, in native code, whether a plan can keep new values of its data."""

from __future__ import annotations

from ppl.errors import Error
from ppl.graph.constraints import may_fail_unseen
from ppl.graph.joint import Joint, largest_in
from ppl.graph.lowering import plates_of
from ppl.ir.long_data import summaries_fit
from ppl.ir.nodes import Part, Stage
from ppl.ir.passes.optimise import optimised
from ppl.language.model import Data, Model, supposing
from ppl.language.tensor import Constant
from ppl.language.variable import Variable
from ppl.native.builder import Code
from ppl.native.frame import Frame, load_inputs
from ppl.native.kernel import Kernel


def _assumed(joint: Joint, node: Data, given: Constant) -> bool:
    """Whether what the plan assumed of a datum holds of this value."""
    if node not in joint.live or (given.shape, given.dtype) != (node.shape, node.dtype):
        return False
    low, high, is_open = joint.live[node].interval
    least, greatest, largest = given.value.min(), given.value.max(), largest_in(node, joint.largest_live)
    return (low < least if is_open else low <= least) and -largest < least and greatest < min(high, largest)


class Guard:
    """Every check of a model's declarations on its live data, as one small kernel."""

    def __init__(self, joint: Joint) -> None:
        variables = [node for node in joint.model.named_vars.values() if isinstance(node, Variable)]
        variables = [variable for variable in variables if variable not in joint.network.tables]  # which are constant
        failures = [~entry[0] for variable in variables for entry in variable._conditions]
        plates = [plate for failure in failures for plate in plates_of(joint.lowering, failure) if plate.roots]
        (count,) = optimised([Stage.summing(1, map(Part.of, plates))])
        frame = Frame(code := Code())
        self.count = code.buffer(1)
        with frame.prologue():
            frame.compute([count])
            self.count[0] = frame[count][0]
        self.joint, self.inputs, self.kernel = joint, frame.inputs, Kernel(code)
        self.work = self.kernel.workspace()
        self.laws = [variable.distribution for variable in variables if variable.follows_data]
        self.drawn = [variable for variable in variables if variable.unknown and variable.follows_data]

    def admits(self, new: dict[Data, Constant]) -> bool:
        """Take the new values if they pass; otherwise leave the old ones."""
        if not all(_assumed(self.joint, node, value) for node, value in new.items()):
            return False
        with supposing({node: given.value for node, given in new.items()}):
            if not summaries_fit(self.joint.live[node] for node in new) or not self._pass_probes():
                return False
            if not self.joint.conclusions_stand():
                return False
            load_inputs(self.inputs, self.work)
            fallible = [variable for variable in self.drawn if may_fail_unseen(variable)]
        if not all(map(may_fail_unseen, fallible)):  # a plan may leave out a draw that could not fail with the old data
            return False
        self.kernel(self.work)
        if self.work[self.count.offset] != 0:
            return False
        for node, given in new.items():
            node.value = given.value
        return True

    def _pass_probes(self) -> bool:
        try:
            for law in self.laws:
                law.probe_data()
        except Error:  # declaring the model again will raise it
            return False
        return True


def prepare_guard(model: Model, joint: Joint) -> None:
    if joint.live and model._cache.guard is None:
        model._cache.guard = Guard(joint)
