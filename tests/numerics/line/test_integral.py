"""A density that cannot be integrated is declined, so that another method can take it."""

import numpy as np
import pytest

from ppl.errors import Declined
from ppl.numerics.line.integral import Integral


def test_a_log_density_with_no_digits_left_is_declined():
    with pytest.raises(Declined):
        Integral(lambda x: -np.exp(60 - x), -np.inf, 0.39)
