"""Find the rows of a table that are equal, lay out ragged groups of rows, and group what is linked."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

Item = TypeVar("Item", bound=Hashable)


def scrambled(words: np.ndarray) -> np.ndarray:
    """Scramble 64-bit words (the finaliser of splitmix64), so that sums of them tell rows apart."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def fingerprint(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """A 64-bit hash of each row of some 64-bit columns. Equal hashes only suggest equal rows."""
    total = np.zeros(rows, np.uint64)
    for column in columns:
        if len(column) > 1:
            total = scrambled(total + np.ascontiguousarray(column).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15))
    return total


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`arange(start, start + count)` for each pair, end to end."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)


_SAMPLE = 8192


class Groups(NamedTuple):
    first: np.ndarray  # a row of each group, in the order of the rows
    of_row: np.ndarray

    def by_size(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each size of group: a matrix with the rows of each such group, and the numbers of those groups."""
        order, counts = np.argsort(self.of_row, kind="stable"), np.bincount(self.of_row)
        starts = np.cumsum(counts) - counts
        for count in distinct(counts):
            chosen = np.flatnonzero(counts == count)
            yield order[starts[chosen, None] + np.arange(count)], chosen


def distinct(values: np.ndarray) -> np.ndarray:
    """`np.unique` by sorting, which for many integers is far quicker than its hashing."""
    values = np.sort(values)
    return values[np.append(True, values[1:] != values[:-1])]


def grouped(columns: Iterable[np.ndarray], rows: int, most: float) -> Groups | None:
    """The rows that agree in these columns, if they make at most `most` groups."""
    columns = [column for column in columns if len(column) > 1]
    if not columns:
        return Groups(np.zeros(1, np.int64), np.zeros(rows, np.int64)) if most >= 1 else None
    if rows > 8 * _SAMPLE and most < rows:  # many repeats would show in a sample, which spares the sort
        sample = np.random.default_rng(0).choice(rows, _SAMPLE, replace=False, shuffle=False)
        if len(distinct(fingerprint([column[sample] for column in columns], _SAMPLE))) == _SAMPLE:
            return None
    _, first, of_row = np.unique(fingerprint(columns, rows), return_index=True, return_inverse=True)
    if not all((_bits(column)[first][of_row] == _bits(column)).all() for column in columns):  # the hashes collided
        table = np.stack([_bits(column) for column in columns], axis=1)
        _, first, of_row = np.unique(table, axis=0, return_index=True, return_inverse=True)
        of_row = of_row.ravel()  # NumPy 2.0.0 makes it a column
    if len(first) > most:
        return None
    order = np.argsort(first)
    return Groups(first[order], np.argsort(order)[of_row])


def _bits(column: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(column).view(np.uint64)


def by_level(size: int, later: np.ndarray, earlier: np.ndarray) -> list[np.ndarray]:
    """The numbers below `size` in groups, such that each `later[k]` is in a group after that of `earlier[k]`."""
    level = [0] * size
    order = np.argsort(later, kind="stable")
    for item, needed in zip(later[order].tolist(), earlier[order].tolist()):
        if level[needed] >= level[item]:
            level[item] = level[needed] + 1
    return np.split(np.argsort(level, kind="stable"), np.cumsum(np.bincount(level))[:-1])


def connected_parts(links: Iterable[Iterable[Item]]) -> list[set[Item]]:
    """The connected components, in the order of their first mention, where each link joins all of its items."""
    part_of: dict[Item, set[Item]] = {}
    for link in links:
        parts = [part_of.setdefault(item, {item}) for item in link]
        largest = max(parts, key=len, default=set())  # the others move into it, so that no item moves often
        for part in parts:
            if part is not largest:
                largest |= part
                part_of.update(dict.fromkeys(part, largest))
                part.clear()  # the link may name it again
    return list({id(part): part for part in part_of.values()}.values())
