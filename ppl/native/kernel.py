"""Compile what the builder wrote, for this processor, and call it without the GIL."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ppl.native.builder import WIDTH, Code
from ppl.native.cache import cached
from ppl.native.scipy_symbols import SCIPY_PREFIX, address_of, is_linear_algebra, one_blas_thread

_LLVM_LOCK = threading.RLock()  # LLVM's global context must not be used from two threads
if hasattr(os, "register_at_fork"):  # a child has no other thread to finish compiling, or to let go of the lock
    os.register_at_fork(
        before=_LLVM_LOCK.acquire, after_in_parent=_LLVM_LOCK.release, after_in_child=_LLVM_LOCK.release
    )
_running = threading.local()
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 3)
# The builder has already vectorised, so these few passes get what the full pipeline would, much sooner.
PASSES = "always_inliner", "sroa", "instruction_combine", "simplify_cfg", "loop_rotate"


@ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.POINTER(ctypes.c_double), ctypes.c_int64)
def _callback(which: int, args: Any, count: int) -> float:
    """An exception cannot cross native frames, so it waits until the kernel returns."""
    try:
        return np.nan if _running.error else float(_running.callbacks[which](*args[:count]))
    except BaseException as error:
        _running.error = error
        return np.nan


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.add_symbol("ppl_callback", ctypes.cast(_callback, ctypes.c_void_p).value)
    return llvm


@cache
def _host() -> tuple[str, str, str]:
    """The triple, the processor and its features."""
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, cpu, features = _host()
    return _llvm().Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def _object_code(text: str) -> bytes:
    llvm, machine = _llvm(), _machine()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    for name in PASSES:
        getattr(passes, f"add_{name}_pass")()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


@lru_cache(maxsize=256)
def _compile(text: str, from_scipy: tuple[str, ...]) -> Callable[..., None]:
    with _LLVM_LOCK:
        llvm = _llvm()
        for name in from_scipy:
            llvm.add_symbol(SCIPY_PREFIX + name, address_of(name))
        code = cached(f"{llvm.llvm_version_info}{_host()}{PASSES}{text}", lambda: _object_code(text))
        empty = llvm.parse_assembly("")
        empty.triple = _host()[0]
        engine = llvm.create_mcjit_compiler(empty, _machine())  # takes the module and the machine over
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function = _SIGNATURE(engine.get_function_address("kernel"))
        # The machine code lives as long as its engine, which does not copy the bytes that it was loaded from.
        function.keeps = engine, code  # type: ignore[attr-defined]
        return function


def cache_aligned(words: int, make: Callable[[int], np.ndarray] = np.zeros) -> np.ndarray:
    """An array that starts on a cache line, with room after it for a run that starts at its last element."""
    raw = make(words + 2 * WIDTH)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + words + WIDTH]


def _address(array: np.ndarray) -> int:
    """The buffer protocol is three times as quick as `array.ctypes`, but takes no empty or read-only array."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data


class Kernel:
    """Machine code and its constant data. It pickles as text, and compiles again where it is unpickled."""

    def __init__(self, code: Code) -> None:
        self.text, self.work_size, self.callbacks = code.module(), code.work_size, code.callbacks
        prefix = "@" + SCIPY_PREFIX
        self.from_scipy = tuple(name.removeprefix(prefix) for name in code.declarations if name.startswith(prefix))
        self.uses_blas = any(map(is_linear_algebra, self.from_scipy))
        size = sum(part.size for part in code.constants)
        self.data = cache_aligned(size // 8)
        if size:
            np.concatenate(code.constants, out=self.data.view(np.uint8)[:size])
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_function": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._function, self._data = _compile(self.text, self.from_scipy), self.data.ctypes.data

    def workspace(self) -> np.ndarray:
        return cache_aligned(self.work_size)

    def __call__(self, work: np.ndarray, *arrays: np.ndarray, start: int = 0, stop: int = 0, key: int = 0) -> None:
        """Run on a workspace, which no other thread may be using. The kernel sees `arrays` through `external`."""
        assert work.size >= self.work_size + WIDTH
        if self.uses_blas:
            with one_blas_thread():
                return self._run(work, arrays, start, stop, key)
        return self._run(work, arrays, start, stop, key)

    def _run(self, work: np.ndarray, arrays: tuple[np.ndarray, ...], start: int, stop: int, key: int) -> None:
        io = (ctypes.c_void_p * len(arrays))(*map(_address, arrays))
        if not self.callbacks:
            return self._function(_address(work), self._data, io, start, stop, key)
        outer = dict(_running.__dict__)
        _running.callbacks, _running.error = self.callbacks, None
        self._function(_address(work), self._data, io, start, stop, key)
        error = _running.error
        _running.__dict__.update(outer)
        if error:
            raise error
