"""Undoes OpenMP's binding of threads to single cores.

With OMP_PROC_BIND, OMP_PLACES or GOMP_CPU_AFFINITY, OpenMP pins the thread that loads it to its first place, and so
it does with any other thread that calls it. Our pool would then share one core, and so would all unbound MPI ranks.
The threads are set free on all the places together, within a rank's binding or a taskset.
"""

import ctypes
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

_TeamTask = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _cores_before_openmp() -> set[int] | None:
    """OpenMP keeps its places within the cores of the process, but for those of GOMP_CPU_AFFINITY."""
    with suppress(OSError):
        if "GOMP_CPU_AFFINITY" in os.environ and not re.search(rb"/lib[gi]?omp", Path("/proc/self/maps").read_bytes()):
            return os.sched_getaffinity(0)
    return None


_GIVEN_CORES = _cores_before_openmp()


def _places(runtime: Any) -> list[set[int]]:
    if not hasattr(runtime, "omp_get_num_places") or not runtime.omp_get_proc_bind():
        return []
    places = []
    for place in range(runtime.omp_get_num_places()):
        cores = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
        runtime.omp_get_place_proc_ids(place, cores)
        places.append(set(cores))
    return places


class Binding:
    """`runtimes` are the OpenMP libraries that are loaded."""

    def __init__(self, runtimes: Sequence[Any]) -> None:
        self._runtimes: list[Any] = []
        if not hasattr(os, "sched_getaffinity"):
            self.cores = set(range(os.cpu_count() or 1))
            return
        self.cores = present = os.sched_getaffinity(0)
        bound: list[set[int]] = []
        for runtime in runtimes:
            if places := _places(runtime):
                self._runtimes.append(runtime)
                bound += places
                # Any other set was chosen after OpenMP was loaded, and stands.
                if present == places[0]:
                    self.cores = self.cores.union(*places)
                    if _GIVEN_CORES:
                        self.cores = self.cores & _GIVEN_CORES or _GIVEN_CORES
        if self.cores != present:
            self._release_threads_on(bound)

    def _release_threads_on(self, places: list[set[int]]) -> None:
        """Frees the threads that run already: OpenMP's own, and any that inherited a place, as those of BLAS may."""
        for thread in map(int, os.listdir("/proc/self/task")):
            with suppress(OSError):
                if os.sched_getaffinity(thread) in places:
                    os.sched_setaffinity(thread, self.cores)

    def release_team(self) -> None:
        """Starts this thread's OpenMP team, as OpenMP binds a thread only once, and frees each member."""

        def release(_: object) -> None:
            with suppress(OSError):
                os.sched_setaffinity(0, self.cores)

        for runtime in self._runtimes:
            runtime.GOMP_parallel(_TeamTask(release), None, 0, 0)
