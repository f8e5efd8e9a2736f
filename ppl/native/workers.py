"""Where kernels run: on this process's threads, or on the user's executor."""

from __future__ import annotations

import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import suppress
from contextvars import copy_context
from functools import cache
from typing import Any

from ppl.errors import Error, caution


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


MOST_THREADS = max(32, os.cpu_count() or 1)  # a task for any more would only wait, and find the work done


@cache
def _pool(process: int) -> Executor:
    """One for each process, since threads do not survive a fork."""
    from concurrent.futures import ThreadPoolExecutor  # which fails, as `submit` does, once the main thread has ended

    return ThreadPoolExecutor(MOST_THREADS, "ppl")


def _comes_from_pickling(error: Exception, sent: Any) -> bool:
    """Pickle raises common errors too, in words that vary with Python's version. So see if it raises this one."""
    if isinstance(error, AttributeError | TypeError):
        try:
            pickle.dumps(sent)
        except Exception as refusal:
            return refusal.args == error.args
    return isinstance(error, pickle.PicklingError)


class Workers:
    def __init__(self, cores: int, executor: Executor | None = None) -> None:
        self.cores, self.executor = min(cores, MOST_THREADS), executor
        self.stopping = False  # asks the threads to return soon

    def local(self) -> Workers:
        """For small steps, which are not worth a trip to the executor."""
        return Workers(self.cores)

    def together(self, task: Callable[..., None], *args: Any, spare_caller: bool = False) -> None:
        """Run a task on each core, all taking their work from the same iterator, until it is used up.

        With `spare_caller`, this thread only waits, so that Ctrl-C cannot strike in the middle of a task.
        """
        here = not spare_caller
        futures = []
        try:
            with suppress(RuntimeError):  # Python is shutting down, and this thread must do it all
                for _ in range(self.cores - here):
                    futures.append(_pool(os.getpid()).submit(copy_context().run, task, *args))
            if here or not futures:
                task(*args)
            while wait(futures, 0.1).not_done:  # on some systems, a wait with no end is deaf to Ctrl-C
                pass
        except BaseException:
            self.stopping = True
            wait(futures)
            self.stopping = False
            raise
        for future in futures:
            future.result()

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """`function(*task)` for each task in order, on the executor; or here, once that has broken."""
        assert self.executor is not None
        left, futures = deque(tasks), list[Future[Any]]()
        try:
            futures += (self.executor.submit(function, *task) for task in left)
            for future in futures:
                yield future.result()
                left.popleft()
        except BrokenExecutor:
            self.executor = None
            caution("The executor has lost a worker, so the run goes on in this process. Make a new one for the next.")
            yield from (function(*task) for task in left)
        except Exception as error:
            if not _comes_from_pickling(error, (function, left)):
                raise
            raise Error(
                f"The model cannot be sent to the executor ({error}). Define its Python functions at the top level of "
                "a module, or leave executor= out."
            ) from error
        finally:
            for future in futures:
                future.cancel()


ALONE = Workers(1)
