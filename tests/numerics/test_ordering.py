"""An elimination order records every edge that eliminating in that order makes."""

from itertools import combinations, product

import numpy as np
import pytest

from ppl.numerics.ordering import minimum_degree


@pytest.mark.parametrize(("size", "shallow"), list(product([3, 4, 5], [False, True])))
def test_the_later_neighbours_of_each_node_form_a_clique_in_every_small_graph(size, shallow):
    pairs = np.array(list(combinations(range(size), 2)))
    for present in product([False, True], repeat=len(pairs)):
        order = minimum_degree(size, *pairs[list(present)].T, lambda n: 1, 100, shallow)
        later = [part.tolist() for part in np.split(order.later, order.starts[1:-1])]
        assert all(k in later[j] for near in later for j, k in combinations(near, 2))
