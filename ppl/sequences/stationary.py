"""The stationary distribution of an irreducible chain, given as a SciPy CSR array.

Small chains use the elimination of Grassmann, Taksar and Heyman (1985), "Regenerative analysis and steady state
distributions for Markov chains", Operations Research 33(5), which never subtracts and so keeps tiny probabilities.
"""

from typing import Any

import numpy as np

from ppl.errors import Error

_MOST_ELIMINATED = 1000  # states
_MOST_ITERATION_WORK = 3e8  # multiplications
_MOST_FACTOR_WORK = 1e11
_LONGEST_RETURN = 1e11  # moves; a linear solve loses about this factor of its sixteen digits


def by_detailed_balance(matrix: Any, parents: np.ndarray, children: np.ndarray) -> np.ndarray | None:
    """The answer, if the chain is reversible. The edges given span it, each parent listed before its children."""
    back = matrix.T.tocsr()
    if not (np.array_equal(matrix.indptr, back.indptr) and np.array_equal(matrix.indices, back.indices)):
        return None
    rises, levels = np.log(matrix[parents, children]) - np.log(back[parents, children]), [0.0] * matrix.shape[0]
    for parent, child, rise in zip(parents.tolist(), children.tolist(), rises.tolist()):
        levels[child] = levels[parent] + rise
    logs, moves = np.array(levels), matrix.tocoo()
    if np.abs(logs[moves.row] - logs[moves.col] + np.log(matrix.data) - np.log(back.data)).max() > 1e-8:
        return None
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def by_global_balance(matrix: Any) -> np.ndarray:
    """The answer for any irreducible chain, or an error where it cannot be trusted."""
    n = matrix.shape[0]
    if n <= _MOST_ELIMINATED:
        return _eliminate(matrix.toarray())
    # One start can sit still in a chain that has not mixed, so two must meet. Half steps remove any period.
    forward, spread, point = matrix.T.tocsr(), np.full(n, 1 / n), np.eye(1, n)[0]
    for _ in range(int(np.clip(_MOST_ITERATION_WORK / matrix.nnz, 200, 20_000))):
        before, spread, point = spread, (spread + forward @ spread) / 2, (point + forward @ point) / 2
        if np.abs(spread - point).sum() < 1e-12 and np.abs(spread - before).sum() < 1e-13:
            return spread / spread.sum()
    return _factorise(matrix, int(spread.argmax()))


def _eliminate(p: np.ndarray) -> np.ndarray:
    leaving = np.ones(len(p))
    for k in range(len(p) - 1, 0, -1):
        leaving[k] = max(p[k, :k].sum(), np.finfo(float).tiny)
        p[:k, :k] += np.outer(p[:k, k], p[k, :k] / leaving[k])
    weights = np.eye(1, len(p))[0]
    for k in range(1, len(p)):
        weights[k] = weights[:k] @ p[:k, k] / leaving[k]
        weights /= weights.sum()  # as it goes, since the ratios can pass the range of a float
    return weights


def _factorise(matrix: Any, pin: int) -> np.ndarray:
    """Solve for the expected visits to each state between two visits to the likely state `pin`."""
    from scipy import sparse
    from scipy.sparse import csgraph, linalg

    n = matrix.shape[0]
    problem = f"The stationary distribution of these {n:,} states is out of reach: the chain mixes slowly, and"
    remedy = "Merge states, or follow one start with distribution(start, steps)."
    moves = matrix - sparse.diags_array(matrix.diagonal())
    leaving, rest = moves.sum(axis=1), np.delete(np.arange(n), pin)
    system = (sparse.diags_array(leaving) - moves)[rest][:, rest]

    # The envelope of a banded ordering bounds the work, which for a tangled graph would be hours.
    pattern = (abs(system) + abs(system.T)).tocsr()
    order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    banded = pattern[order][:, order]
    if (
        np.square(np.arange(n - 1.0) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])).sum()
        > _MOST_FACTOR_WORK
    ):
        raise Error(f"{problem} is too tangled to factorise. {remedy}")
    try:
        factors = linalg.splu(system.tocsc(), "COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True})
        returns = factors.solve(leaving[rest])
    except RuntimeError:
        returns = np.array(np.inf)
    if not ((returns > 0) & (returns < _LONGEST_RETURN)).all():
        raise Error(f"{problem} rounding would swamp the flow between its parts. {remedy}")
    weights = np.insert(factors.solve(moves[[pin]].toarray()[0, rest], "T"), pin, 1.0)
    return weights / weights.sum()
