"""A published model with its data, as the race enters it."""

import json
import zipfile
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

DEFAULT_DRAWS = 1000  # for each chain, in every peer


class Published(NamedTuple):
    declare: Callable  # takes `ppl` or `pymc` as `p`, and the data as `d`
    reported: list[str]  # the variables whose effective draws count
    data_set: str | None
    derive: dict[str, Callable]
    draws: int  # for each chain

    def file(self, folder):
        """The data set's JSON file in this folder, zipped or not, or None."""
        paths = [folder / f"{self.data_set}{ending}" for ending in (".json.zip", ".json")]
        return next((path for path in paths if path.is_file()), None)

    def data(self, folder):
        """The file's fields, and those derived from them in turn. Indices count from 1, as in Stan and BUGS."""
        fields = read_json(self.file(folder)) if self.data_set else {}
        d = SimpleNamespace(**{key: np.array(x) if isinstance(x, list) else x for key, x in fields.items()})
        for key, derive in self.derive.items():
            setattr(d, key, derive(d))
        return d


def read_json(path):
    if path.suffix != ".zip":
        return json.loads(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


def entering(models, usual_draws):
    """A decorator that enters a model in the dict `models`. Its other keywords derive data."""

    def published(reported, data_set=None, draws=usual_draws, **derive):
        def enter(declare):
            models[declare.__name__] = Published(declare, reported.split(), data_set, derive, draws)
            return declare

        return enter

    return published


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])
