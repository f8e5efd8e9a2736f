"""Declaring a model: names, data as people hold it, and the errors that say what to do."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import ppl.distributions as d
from ppl.errors import Error
from ppl.language.model import Data, Deterministic, Model, Potential
from ppl.language.tensor import value_of


def from_another_model():
    with Model():
        return d.Normal("stranger")


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda x: d.Normal("x"), "x is already declared"),
        (lambda x: d.Normal(0, 1), r"must be a name.*\.dist"),
        (lambda x: d.Normal("y", from_another_model()), "y uses stranger, which belongs to another model"),
        (lambda x: Deterministic("y", x + from_another_model()), "y uses stranger"),
        (lambda x: d.Normal("y", x, [1, 2]), r"y: The shapes do not fit: x with shape \(3,\)"),
        (lambda x: d.Normal("y", x, shape=4), r"y: it is declared with shape \(4,\).*\(3,\)"),
        (lambda x: d.Normal("y", x, observed=np.ones((3, 1))), r"y: its data have shape \(3, 1\).*\(3,\)"),
        (lambda x: d.Normal("y", shape=0), "y: shape=0 is not a shape"),
        (lambda x: d.Normal("y", 0, -1), "y: Normal needs sigma to be positive.*sigma is -1"),
        (lambda x: d.Normal("y", 0, Data("s", [1, 0])), r"y: .*sigma\[1\] is 0"),
        (lambda x: d.Normal("y", [0, np.nan]), "y depends on a missing or undefined value"),
        (lambda x: d.Normal("y", d.Normal.dist()), "y: mu: a distribution from .dist"),
        (lambda x: d.Gamma("y", 1, 1, observed=[1, -2]), r"y: Gamma values must be positive.*observed\[1\] is -2"),
        (lambda x: d.Binomial("y", 3, 0.5, observed=4), "y: .*above its upper bound, but observed is 4"),
        (lambda x: d.Normal("y", observed=[1, np.inf]), r"y: .*finite, but observed\[1\] is inf"),
        (lambda x: d.Poisson("y", 1, observed=[1.9, 2.9, 3.9]), r"observed\[0\] is 1.9 \(2 more like it\). Round"),
        (lambda x: d.Normal("y", observed=["1", "b"]), "y: '1' is text"),
        (lambda x: d.Normal("y", observed=pd.Series(["a"], dtype="category")), "y: 'a' is text"),
        (lambda x: d.Normal("y", observed=[]), "y is empty"),
        (lambda x: d.Normal("y", observed=[[1], [1, 2]]), "y: the rows have different lengths"),
        (lambda x: d.Normal("y", observed=[1j]), "y: 1j is complex"),
        (lambda x: d.Poisson("y", 1, observed=[2**53 + 1]), r"y: \d+ is past 2\*\*53"),
        (lambda x: d.Normal("y", observed=x), "y: observed= must be data"),
        (lambda x: x[3], "out of range for x"),
        (lambda x: x[[1, 2, 3]], "out of range for x.*count from 0"),
        (lambda x: x[[0.5]], r"index of x must be whole numbers, but index\[0\] is 0.5"),
        (lambda x: x[d.Poisson("k", 1)], "k runs from 0 to inf, on an axis of length 3"),
        (lambda x: x[Data("k", [0, 3])], "k runs from 0 to 3"),
        (lambda x: x[d.Uniform("k", 0, 2)], "k is continuous"),
        (lambda x: 1 if x[0] > 0 else 2, "expression of x is true.*ppl.math.switch"),
        (lambda x: np.ones(2)[d.Bernoulli("k", 0.5)], "Wrap in ppl.Data"),
        (lambda x: np.median(x), "NumPy's median cannot take x"),
        (lambda x: x @ np.ones((2, 2)), r"x with shape \(3,\)"),
        (lambda x: Potential("p", -np.inf), "p gives the model probability zero"),
        (lambda x: d.Normal("y", shape=2, dims="town"), "length 2 along 'town', whose coords have 3"),
    ],
)
def test_a_mistake_is_named_where_it_is_made(declare, words):
    with Model(coords={"town": "abc"}):
        x = d.Normal("x", dims="town")
        with pytest.raises(Error, match=words):
            declare(x)


def test_a_variable_needs_a_model():
    with pytest.raises(Error, match="x is declared outside a model"):
        d.Normal("x")


def test_a_failed_declaration_leaves_its_name_free():
    with Model() as model:
        with pytest.raises(Error):
            d.Normal("x", 0, -1)
        assert d.Normal("x") is model["x"]


def test_entering_a_model_on_one_thread_does_not_affect_another():
    both = Barrier(2, timeout=10)

    def declare(name):
        with pytest.raises(Error, match="outside a model"):
            d.Normal(name)
        with Model() as model:
            both.wait()
            d.Normal(name)
            both.wait()
        return list(model._named)

    with Model() as outer, ThreadPoolExecutor(2) as pool:
        assert list(pool.map(declare, "ab")) == [["a"], ["b"]] and not outer._named


@pytest.mark.parametrize(
    "data",
    [
        [3, 1, 2], (3, 1, 2), np.array([3, 1, 2], "u1"), np.array([3, 1, 2], ">f4"), np.array([2, 9, 1, 9, 3])[::-2],
        np.array([3, 1, 2], object), pd.Series([3, 1, 2], index=[9, 5, 7]), pd.Series([3, 1, 2], dtype="Int64"),
        pd.Series([3, 1, 2], dtype="category"), pl.Series([3, 1, 2]), xr.DataArray([3, 1, 2]),
    ],
)  # fmt: skip
def test_data_in_any_container_are_the_clean_array(data):
    with Model():
        y = d.Poisson("y", 1, observed=data)
        assert value_of(y).tolist() == value_of(Data("x", data)).tolist() == [3, 1, 2]
        assert value_of(y * data).tolist() == [9, 1, 4]


@pytest.mark.parametrize("left", [np.arange(3), [0, 1, 2], pd.Series(range(3), index=[7, 8, 9])])
def test_an_array_may_stand_on_the_left(left):
    with Model():
        x = d.Normal("x")
    assert value_of(left * x, {x: np.float64(2)}).tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    "data",
    [
        [1, np.nan], [1, None], [1, pd.NA], np.ma.array([1, 5], mask=[0, 1]), pd.Series([1, None], dtype="Int64"),
        pd.Series([True, None], dtype="boolean"), pd.Series([1, None], dtype="category"), pl.Series([1, None]),
    ],
)  # fmt: skip
def test_each_kind_of_missing_entry_is_marked(data):
    with Model():
        for y in (d.Bernoulli("y", 0.5, observed=data), d.Categorical("z", [0.5, 0.5], observed=data)):
            assert y.missing.tolist() == [False, True] and y.unknown


def test_changing_an_array_after_declaring_it_changes_nothing():
    data, index = np.array([1.0, 2.0]), np.array([0, 1])
    with Model():
        y = d.Normal("y", data, observed=data)
        nodes = y, y.distribution.params[0], Data("x", data), y[index]
    data[:], index[:] = 9, 0
    assert [value_of(node).tolist() for node in nodes] == [[1, 2]] * 4


def test_a_model_survives_pickling():
    with Model() as model:
        d.Binomial("y", 3, logit_p=d.Normal("x", shape=2)[[0, 1, 1]], observed=[1, 2, 3])
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)
