import random

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from random_formulas import check

from ppl.language import operators, tensor


@settings(
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(st.integers(0, 10**6))
def test_an_expression_means_what_it_means_in_numpy(number):
    check(random.Random(number))


FAULTS = {
    "rounding left to the algebra": (operators, "as_written", lambda expression: expression),
    "a length fixed when declared": (tensor.Tensor, "length", lambda self, axis: self._shape[axis]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_found(fault, monkeypatch):
    monkeypatch.setattr(*FAULTS[fault])
    with pytest.raises(AssertionError):
        for number in range(30):
            check(random.Random(number))
