"""Find the C functions that SciPy exports to Cython, so that kernels can call them: special functions, BLAS, LAPACK."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

SCIPY_PREFIX = "ppl_scipy_"  # of every such function's name in a kernel
BLAS, LAPACK = "blas_", "lapack_"  # what follows it for these; a special function has its bare name
_MODULES = {BLAS: "scipy.linalg.cython_blas", LAPACK: "scipy.linalg.cython_lapack"}
# The functions that read and set the number of threads, in each library that SciPy is built on.
_THREAD_CONTROLS = (
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
)


def is_linear_algebra(name: str) -> bool:
    return name.startswith(tuple(_MODULES))


def address_of(name: str) -> int:
    for prefix, module in _MODULES.items():
        if name.startswith(prefix):
            return _pointer_in(import_module(module).__pyx_capi__[name.removeprefix(prefix)])
    return _special_function(name)


def _special_function(name: str) -> int:
    """The all-doubles version of a function in `scipy.special.cython_special`."""
    for exported, capsule in import_module("scipy.special.cython_special").__pyx_capi__.items():
        takes_doubles = _signature_of(capsule).replace(b"double, ", b"") == b"double (int __pyx_skip_dispatch)"
        if takes_doubles and exported.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name:
            return _pointer_in(capsule)
    raise ImportError(f"This version of SciPy does not export cython_special.{name} for doubles.")


_signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _pointer_in(capsule: Any) -> int:
    return _get_pointer(capsule, _signature_of(capsule))


@cache
def _thread_controls() -> tuple[Callable[[], int], Callable[[int], Any]]:
    """Where the library offers none, as Apple's does not, it keeps its own setting."""
    library = ctypes.CDLL(import_module(_MODULES[BLAS]).__file__)
    for getter, setter in _THREAD_CONTROLS:
        if hasattr(library, getter):
            return getattr(library, getter), getattr(library, setter)
    return lambda: 1, lambda threads: None


class _BlasUsers:
    """The kernels that are now running BLAS, and the number of threads that it had before the first of them."""

    def __init__(self) -> None:
        self.lock, self.count, self.threads_before = threading.Lock(), 0, 1


_users = _BlasUsers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_users.__init__)  # type: ignore[misc]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Chains and draws are what runs in parallel. BLAS's own threads would compete, and would change the last bits."""
    get_threads, set_threads = _thread_controls()
    with _users.lock:
        if not _users.count:
            _users.threads_before = get_threads()
            set_threads(1)
        _users.count += 1
    try:
        yield
    finally:
        with _users.lock:
            _users.count -= 1
            if not _users.count:
                set_threads(_users.threads_before)
