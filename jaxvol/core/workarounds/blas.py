"""Keeping NumPy's matrix products on one thread while XLA has work for the cores.

After each product OpenBLAS's idle threads spin for some tens of milliseconds. A sampler that alternates small products
with launches then loses a core to them, and uses nearly twice the processor time.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any


class _Limit:
    """The limit is the whole process's, so it is set by the first block that wants it and lifted by the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore = contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._restore.close()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


one_blas_thread = _Limit()
