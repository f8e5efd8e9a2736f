import networkx as nx
import numpy as np

from ppl.numerics import grouping
from ppl.numerics.grouping import connected_parts


def test_connected_parts_are_those_of_networkx_in_the_same_order():
    rng = np.random.default_rng(0)
    for _ in range(200):
        links = [rng.integers(30, size=rng.integers(5)).tolist() for _ in range(rng.integers(20))]
        graph = nx.Graph()
        for link in links:
            nx.add_star(graph, link)
        assert connected_parts(links) == list(nx.connected_components(graph))


def test_rows_are_grouped_rightly_even_if_their_hashes_collide(monkeypatch):
    monkeypatch.setattr(grouping, "fingerprint", lambda columns, rows: np.zeros(rows, np.uint64))
    first, of_row = grouping.grouped([np.array([5.0, 1.0, 5.0, 5.0]), np.array([2.0, 2.0, 2.0, 3.0])], 4, most=4)
    assert first.tolist() == [0, 1, 3] and of_row.tolist() == [0, 1, 0, 2]
