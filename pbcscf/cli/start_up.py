"""A quick start for the command. Loading libraries takes longer than a small SCF does.

These settings affect the whole process, so the library itself never makes them.
"""

import ctypes
import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for mallopt


class _Deferred(ModuleType):
    """Stands in for a module until something in it is used. Its `functions` can be imported even before that."""

    def __init__(self, name: str, *functions: str) -> None:
        super().__init__(name)
        if functions:
            self.__path__: list[str] = []  # "from ... import" asks for it
        for function in functions:
            setattr(self, function, partial(self._call, function))

    def _call(self, function: str, *arguments: Any, **keywords: Any) -> Any:
        return self.__getattr__(function)(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


@contextmanager
def quick_imports() -> Iterator[None]:
    # PySCF, ASE and SciPy import these for functions that are never called here, which takes a quarter of a second.
    deferred = [_Deferred("scipy.optimize"), _Deferred("scipy.integrate", "trapezoid")]
    deferred += map(_Deferred, ("numpy.f2py", "numpy.testing", "scipy.spatial.transform"))
    for module in deferred:
        parent, _, name = module.__name__.rpartition(".")
        if sys.modules.setdefault(module.__name__, module) is module and parent == "numpy":
            setattr(importlib.import_module(parent), name, module)  # NumPy looks for it there
    gc.disable()
    try:
        yield
    finally:
        for module in deferred:
            if sys.modules.get(module.__name__) is module:
                del sys.modules[module.__name__]
        gc.freeze()
        gc.enable()


def keep_freed_memory() -> None:
    """glibc hands each large temporary array back to the kernel, and pays for its pages again in the next cycle."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 256 << 20)
