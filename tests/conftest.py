"""The tests keep to their own cache of machine code, and open no windows."""

import gc
import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test processes already fill the cores

# With every library and test loaded, the default of 700 spends a sixteenth of the time searching them for garbage.
gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["PPL_CACHE"] = str(tmp_path_factory.mktemp("kernels"))
