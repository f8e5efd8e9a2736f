import pickle

import pytest

from ppl.native.builder import Code
from ppl.native.fields import Fields, Number, Rows
from ppl.native.kernel import Kernel


class Tally(Fields):
    count = Number("int")
    total = Number()

    def __init__(self, code):
        super().__init__(code)
        self.history = Rows(code, 2, 3, 8)


@pytest.mark.parametrize("pickled", [False, True])
def test_the_kernel_and_python_share_a_record_and_each_workspace_has_its_own(pickled):
    code = Code()
    tally = Tally(code)
    tally.history[tally.count][2] = tally.total
    tally.count += 1
    kernel = Kernel(code)
    if pickled:
        tally = pickle.loads(pickle.dumps(tally))
    work, other = kernel.workspace(), kernel.workspace()
    view = tally.view(work)
    for total in (1.5, 2.5):
        view.total = total
        kernel(work)
    assert view.count == 2
    assert view.history.tolist() == [[0, 0, 1.5], [0, 0, 2.5]]
    assert tally.view(other).count == 0
