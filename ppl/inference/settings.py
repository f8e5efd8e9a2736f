"""The arguments of a run, checked."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl.errors import Error

MOST_BYTES = 8 * 2**30  # of stored draws
MOST_CHAINS = 1024


class Settings(NamedTuple):
    draws: int | None
    tune: int | None
    thin: int
    chains: int
    given: dict[Any, np.ndarray]


def whole(name: str, value: Any, least: int = 1, most: int = 2**40) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        limit = f"from {least} to {most:,}" if most < 2**40 else f"that is at least {least}"
        raise Error(f"{name}={value!r} cannot be used. Give a whole number {limit}.")
    return int(value)


def key_from(seed: Any) -> int:
    """The 63 bits from which every random number of a run follows."""
    if not isinstance(seed, np.random.Generator):
        if seed is not None and (isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0):
            raise Error(f"seed={seed!r} cannot be used. Give a whole number that is at least 0, or a NumPy Generator.")
        seed = np.random.default_rng(seed if seed is None else int(seed))
    return int(seed.random() * 2**53) << 10 | int(seed.random() * 2**10)


def names_to_keep(keep: Iterable[str] | str | None, names: Sequence[str]) -> tuple[str, ...]:
    if keep is None:
        return tuple(names)
    wanted = [keep] if isinstance(keep, str) else [getattr(name, "name", name) for name in keep]
    for name in wanted:
        if name not in names:
            raise Error(f"keep names {name!r}, which has no draws. Choose among: {', '.join(names[:30])}.")
    return tuple(name for name in names if name in wanted)


def require_room(count: int, bytes_each: int, largest: str) -> None:
    if count * bytes_each > MOST_BYTES:
        raise Error(
            f"{count:,} draws would take {count * bytes_each / 2**30:,.0f} GiB, most of it for {largest}, "
            f"past the limit of {MOST_BYTES // 2**30} GiB. Ask for fewer draws, or name what to store with keep=."
        )
