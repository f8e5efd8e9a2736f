"""Finite Markov chains: their structure, long-run behaviour and paths.

Terms follow Levin and Peres, "Markov Chains and Mixing Times".
"""

from bisect import bisect_right
from typing import Any

import networkx as nx
import numpy as np

from ppl.errors import Error
from ppl.lazy import cached_property
from ppl.sequences.stationary import by_detailed_balance, by_global_balance

_TOLERANCE = 1e-6  # of a sum of probabilities, so that single precision passes
_MOST_DENSE = 2000  # states for which powers of the matrix are affordable
_MOST_WORK = 10**10  # multiplications, when stepping a distribution


class MarkovChain:
    """A chain on states 0, 1, ..., where `matrix[i, j]` (dense or SciPy sparse) is the chance of moving from i to j."""

    def __init__(self, matrix: Any) -> None:
        from scipy import sparse

        self._is_sparse = sparse.issparse(matrix)
        given = matrix if self._is_sparse and matrix.dtype.kind != "c" else _numbers(matrix, "the matrix")
        if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
            raise Error(f"MarkovChain: the matrix has shape {given.shape}. Give a row and a column for each state.")
        p = self._p = sparse.csr_array(given, dtype=float, copy=True)
        p.sum_duplicates()
        p.eliminate_zeros()
        self._from, self._to = np.repeat(np.arange(len(self)), np.diff(p.indptr)), p.indices
        if len(bad := np.flatnonzero(~np.isfinite(p.data) | (p.data < 0))):
            raise Error(
                f"MarkovChain: matrix[{self._from[bad[0]]}, {self._to[bad[0]]}] is {p.data[bad[0]]:g}. "
                "Give probabilities, between 0 and 1."
            )
        sums = p.sum(axis=1)
        if len(bad := np.flatnonzero(np.abs(sums - 1) > _TOLERANCE)):
            remedy = "Divide each row by its sum; a state that is never left needs a 1 on the diagonal."
            if np.abs(p.sum(axis=0) - 1).max() <= _TOLERANCE:
                remedy = "The columns do sum to 1, so the matrix looks transposed: pass matrix.T."
            more = f" ({len(bad) - 1:,} more like it)" * (len(bad) > 1)
            raise Error(f"MarkovChain: row {bad[0]} sums to {sums[bad[0]]:.9g}, not 1{more}. {remedy}")
        p.data /= sums[self._from]

    def __len__(self) -> int:
        return self._p.shape[0]

    def __repr__(self) -> str:
        return f"<MarkovChain of {len(self):,} states and {self._p.nnz:,} moves>"

    @property
    def matrix(self) -> Any:
        """A copy of the transition matrix, sparse if it was given so."""
        return self._p.copy() if self._is_sparse else self._p.toarray()

    @cached_property
    def classes(self) -> tuple[np.ndarray, ...]:
        """The states of each communicating class."""
        return tuple(map(_frozen, sorted(map(sorted, nx.strongly_connected_components(self._graph)))))

    @cached_property
    def recurrent(self) -> np.ndarray:
        """Whether each state is recurrent, which is to say that its class is never left."""
        label = np.empty(len(self), int)
        label[np.concatenate(self.classes)] = np.repeat(np.arange(len(self.classes)), list(map(len, self.classes)))
        source, target = label[self._from], label[self._to]
        return _frozen(~np.isin(label, source[source != target]))

    @property
    def is_irreducible(self) -> bool:
        """Whether every state can reach every other."""
        return len(self.classes) == 1

    @cached_property
    def period(self) -> int:
        """The greatest common divisor of the times at which a recurrent state can return."""
        periods = set()
        for states in self._closed:
            if self._p[states[0], states[0]]:
                periods.add(1)
                continue
            depths = nx.single_source_shortest_path_length(self._graph, states[0])
            depth, moves = np.array([depths[state] for state in states.tolist()]), self._within(states).tocoo()
            periods.add(int(np.gcd.reduce(depth[moves.row] + 1 - depth[moves.col])))
        if len(periods) > 1:
            raise Error(f"MarkovChain: the closed classes have the periods {sorted(periods)}. Study each on its own.")
        return periods.pop()

    @property
    def is_reversible(self) -> bool:
        """Whether detailed balance holds, under every stationary distribution."""
        return all(weights is not None for weights in self._balanced)

    @cached_property
    def stationary(self) -> np.ndarray:
        """The distribution that a step leaves as it is. It is an error if there are several."""
        if len(self._closed) > 1:
            raise Error(
                f"MarkovChain: there are several stationary distributions, since {len(self._closed):,} classes are "
                f"closed (states {self._closed[0][0]} and {self._closed[1][0]} never reach each other). "
                "Read stationary_distributions, or follow one start with distribution(start, steps)."
            )
        return _frozen(self._extremes.toarray()[0])

    @property
    def stationary_distributions(self) -> Any:
        """A row for each closed class, sparse if the matrix is. Every stationary distribution is a mixture of them."""
        return self._extremes.copy() if self._is_sparse else self._extremes.toarray()

    def distribution(self, start: Any, steps: int) -> np.ndarray:
        """The distribution of the state `steps` steps after `start`, which is a state or a distribution."""
        now, steps = self._start(start), _count(steps, "steps", 0)
        if len(self) <= _MOST_DENSE and steps * self._step_cost > steps.bit_length() * len(self) ** 3 // 20:
            power = self._p.toarray()
            for bit in reversed(f"{steps:b}"):
                now, power = now @ power if bit == "1" else now, _squared(power)
            return now
        if steps > (most := _MOST_WORK // self._step_cost):
            raise Error(f"MarkovChain: steps={steps:,} would take too long. Ask for {most:,} or less, or stationary.")
        forward = self._p.T.tocsr()
        for _ in range(steps):
            now = forward @ now
        return now

    def mixing_time(self, eps: float = 0.25, start: Any = None) -> int:
        """The fewest steps that bring `start`, or else every start, within total variation `eps` of stationarity."""
        if not (isinstance(eps, float | np.floating) and 1e-10 <= eps < 1):
            raise Error(f"MarkovChain: eps must be at least 1e-10 and under 1, not {eps!r}. The usual choice is 0.25.")
        if start is None and len(self) > _MOST_DENSE:
            raise Error(
                f"MarkovChain: the worst of {len(self):,} starts is too costly to find (the limit is {_MOST_DENSE:,}). "
                "Pass start=, a state or a distribution."
            )
        now, target = np.eye(len(self)) if start is None else self._start(start), self.stationary

        def far(distributions: np.ndarray) -> bool:
            return np.abs(distributions - target).sum(axis=-1).max() / 2 > eps

        if not far(now):
            return 0
        lazy = f"With period {self.period} it never mixes; make it lazy, as (matrix + identity) / 2."
        if start is None and eps < 1 - 1 / self.period:
            raise Error(f"MarkovChain: there is no mixing time. {lazy}")
        remedy = lazy if self.period > 1 else "Try a larger eps, or study its parts as separate chains."
        if len(self) > _MOST_DENSE:
            forward, most = self._p.T.tocsr(), _MOST_WORK // (4 * self._step_cost)
            for steps in range(1, most + 1):
                if not far(now := forward @ now):
                    return steps
            raise Error(f"MarkovChain: the mixing time is over {most:,} steps, where the search ends. {remedy}")
        # The distance never grows, so double the steps until it is small, then bisect.
        powers, steps = [self._p.toarray()], 0
        while far(now @ powers[-1]):
            if len(powers) > 62:
                raise Error(f"MarkovChain: the mixing time is over 2**62 steps, where the search ends. {remedy}")
            powers.append(_squared(powers[-1]))
        for doublings in reversed(range(len(powers) - 1)):
            if far(later := now @ powers[doublings]):
                now, steps = later, steps + 2**doublings
        return steps + 1

    def sample(self, length: int, start: Any = 0, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """A path of `length` states, of which the first is `start` or is drawn from it."""
        length = _count(length, "length", 1)
        rng = np.random.default_rng(
            seed if seed is None or isinstance(seed, np.random.Generator) else _count(seed, "seed", 0)
        )
        state = int(rng.choice(len(self), p=self._start(start)))
        try:
            path, uniforms = np.full(length, state), rng.random(length - 1)
        except (MemoryError, ValueError):
            raise Error(f"MarkovChain: length={length:,} does not fit in memory. Sample it in pieces.") from None
        # Rows sum to one, so in a running total over all moves, those from state i span i to i + 1.
        totals, rows, targets, visits = np.cumsum(self._p.data).data, self._p.indptr.data, self._to.data, path.data
        for t, u in enumerate(uniforms.data, 1):
            state = visits[t] = targets[bisect_right(totals, state + u, rows[state], rows[state + 1] - 1)]
        return path

    def metropolis(self, target: Any) -> "MarkovChain":
        """The chain that proposes this one's moves, and accepts them so as to keep `target` (up to a constant)."""
        from scipy import sparse

        weights = self._weights(target, "target")
        here, there, back = weights[self._from], weights[self._to], self._p[self._to, self._from]
        with np.errstate(all="ignore"):
            accepted = np.where(here > 0, np.minimum(self._p.data, there * back / here), self._p.data)
        moves = sparse.csr_array((accepted, self._to, self._p.indptr), self._p.shape)
        corrected = moves + sparse.diags_array(np.bincount(self._from, self._p.data - accepted))
        return MarkovChain(corrected if self._is_sparse else corrected.toarray())

    @cached_property
    def _graph(self) -> nx.DiGraph:
        """The moves; or a sample of them that joins up all the states, to spare networkx a dense matrix's millions."""
        if self._p.nnz > 40 * len(self):
            some = np.random.default_rng(0).integers(self._p.nnz, size=20 * len(self))
            graph = nx.DiGraph(zip(self._from[some].tolist(), self._to[some].tolist()))
            if len(graph) == len(self) and nx.is_strongly_connected(graph):
                return graph
        graph = nx.DiGraph()
        graph.add_edges_from(zip(self._from.tolist(), self._to.tolist()))
        return graph

    @cached_property
    def _closed(self) -> list[np.ndarray]:
        return [states for states in self.classes if self.recurrent[states[0]]]

    @cached_property
    def _balanced(self) -> list[np.ndarray | None]:
        """The stationary distribution on each closed class that is reversible."""

        def balance(states: np.ndarray) -> np.ndarray | None:
            tree = np.searchsorted(states, list(nx.bfs_edges(self._graph, states[0])))
            return by_detailed_balance(self._within(states), *tree.T)

        return [balance(states) if len(states) > 1 else np.ones(1) for states in self._closed]

    @cached_property
    def _extremes(self) -> Any:
        from scipy import sparse

        found = [by_global_balance(self._within(s)) if w is None else w for s, w in zip(self._closed, self._balanced)]
        ends = np.cumsum([0, *map(len, found)])
        return sparse.csr_array((np.concatenate(found), np.concatenate(self._closed), ends), (len(found), len(self)))

    @property
    def _step_cost(self) -> int:
        return self._p.nnz + 5000  # a call to SciPy costs as much as several thousand multiplications

    def _within(self, states: np.ndarray) -> Any:
        return self._p[states][:, states].sorted_indices()

    def _start(self, start: Any) -> np.ndarray:
        if np.isscalar(start):
            if (state := _count(start, "start", 0)) >= len(self):
                raise Error(f"MarkovChain: start={state} is not a state. Choose from 0 to {len(self) - 1}.")
            return np.eye(1, len(self), state)[0]
        weights = self._weights(start, "start")
        if abs(weights.sum() - 1) > _TOLERANCE:
            raise Error(f"MarkovChain: start sums to {weights.sum():.9g}, not 1. Divide it by its sum.")
        return weights / weights.sum()

    def _weights(self, value: Any, name: str) -> np.ndarray:
        weights = _numbers(value, name)
        if weights.shape != (len(self),):
            raise Error(f"MarkovChain: {name} has shape {weights.shape}. Give a number for each of {len(self)} states.")
        if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
            raise Error(f"MarkovChain: {name}[{bad[0]}] is {weights[bad[0]]:g}. Give finite numbers, zero or more.")
        if not weights.any():
            raise Error(f"MarkovChain: {name} is zero everywhere. Give some state a positive weight.")
        return weights


def _numbers(value: Any, name: str) -> np.ndarray:
    try:
        if not np.iscomplexobj(value):
            return np.asarray(value, float)
    except (TypeError, ValueError):
        pass
    raise Error(f"MarkovChain: {name} is {value!r:.60}. Give an array of real numbers, with rows of one length.")


def _count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise Error(f"MarkovChain: {name} is {value!r}. Give an integer, {least} or more.")
    return int(value)


def _squared(power: np.ndarray) -> np.ndarray:
    square = power @ power
    return square / square.sum(axis=1, keepdims=True)  # or the rounding of the sums would double each time


def _frozen(values: Any) -> np.ndarray:
    array = np.array(values)
    array.flags.writeable = False  # it is cached, so a caller's edit would change later answers
    return array
