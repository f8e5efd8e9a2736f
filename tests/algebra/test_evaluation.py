import gc
import weakref

import numpy as np
import sympy

from ppl.algebra.evaluation import evaluate


def test_arrays_are_freed_without_the_collector():
    x, column = sympy.Symbol("x"), np.ones(3)
    watched = weakref.ref(column)
    gc.disable()
    try:
        assert evaluate(2 * x + 1, {x: column}).tolist() == [3, 3, 3]
        del column
        assert watched() is None
    finally:
        gc.enable()
