"""The MPI ranks that share a job, if a launcher started several. docs/how-to/mpi.md says what is divided among them.

Every rank runs the whole program and holds all results. Each meeting of the ranks begins with their naming it, so a
rank that has left, or has gone another way, ends the job with an error and not with a wait.
"""

import atexit
import ctypes
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

from pbcscf.errors import ConvergenceError, InputError

_Value = TypeVar("_Value")
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_ASE_HOOK = "ASE_PARALLEL_WORLD_HOOK"
_OPEN_MPI = "libmpi.so.40"
_SECONDS_FOR_OTHERS_TO_FAIL, _SECONDS_TO_SAVE = 3.0, 300.0
"""How long a failed rank waits for the others before it aborts the job; longer if the first has a state to write."""
_LARGEST_MESSAGE = 1 << 27  # elements in one Allreduce, as MPI's counts have 32 bits
_state = {"alone": 0, "left": False}


def is_launched() -> bool:
    sizes = [os.environ.get(name, "") for name in _LAUNCHER_SIZES]
    return os.environ.get("PBCSCF_MPI") != "0" and any(size.isdecimal() and int(size) > 1 for size in sizes)


@cache
def _world() -> Any:
    if not is_launched():
        return None
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        with suppress(OSError):  # mpi4py would prefer an mpich wheel, which this launcher cannot connect
            ctypes.CDLL(_OPEN_MPI)
            os.environ.setdefault("MPI4PY_LIBMPI", _OPEN_MPI)
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"Several ranks were started, but MPI cannot be loaded ({str(error).splitlines()[0]}). Install the mpi "
            "extra and an MPI library, or set PBCSCF_MPI=0 to let each rank run a job of its own."
        ) from None
    if MPI.COMM_WORLD.size == 1:
        raise InputError(
            "Several ranks were started, but they cannot see each other. Use the mpirun of the MPI library that mpi4py "
            "loads, or set PBCSCF_MPI=0 to let each rank run a job of its own."
        )
    world, former_hook = pkl5.Intracomm(MPI.COMM_WORLD.Dup()), sys.excepthook

    def on_exception(*details: Any) -> None:
        former_hook(*details)
        end_in_failure(details[1], 1)

    sys.excepthook = on_exception
    atexit.register(_leave)
    os.register_at_fork(after_in_child=lambda: _state.update(alone=1, left=True))
    return world


def join() -> None:
    """At import, so that ASE shares the ranks too, and writes its files from one."""
    with suppress(InputError):  # the first calculation raises it again
        if _world() is None or _ASE_HOOK in os.environ:
            return
        os.environ[_ASE_HOOK] = __name__
        try:
            import ase.parallel
        finally:
            del os.environ[_ASE_HOOK]
        if type(ase.parallel.world).__name__ == "MPI":  # it was imported earlier, or knows no hook
            ase.parallel.world.comm = ASE_PARALLEL_WORLD_HOOK()  # type: ignore[union-attr]


def ASE_PARALLEL_WORLD_HOOK() -> Any:
    return sys.modules["ase.parallel"].MPI4PY()


def rank_count() -> int:
    return 1 if _state["alone"] or _world() is None else _world().size


def mpi_rank() -> int:
    return 0 if rank_count() == 1 else _world().rank


def is_writer() -> bool:
    return _world() is None or _world().rank == 0


@contextmanager
def alone() -> Iterator[None]:
    """Within it this rank does all the work itself, and meets no other."""
    _state["alone"] += 1
    try:
        yield
    finally:
        _state["alone"] -= 1


def _meet(occasion: str) -> None:
    occasions = _world().allgather(occasion)
    if len(set(occasions)) > 1:
        other = next(index for index, name in enumerate(occasions) if name != occasion)
        print(
            f"pbcscf: error: rank {_world().rank} is at '{occasion}' but rank {other} at '{occasions[other]}'. "
            "All ranks must make the same calls; PBCSCF_MPI=0 lets each run a job of its own.",
            file=sys.stderr,
            flush=True,
        )
        _world().Abort(1)


def _leave() -> None:
    if not _state["left"] and not sys.modules["mpi4py.MPI"].Is_finalized():
        _meet("the end")


def gathered(value: _Value, occasion: str) -> list[_Value]:
    """The value of each rank."""
    if rank_count() == 1:
        return [value]
    _meet(occasion)
    return [_world().bcast(value, root) if root != mpi_rank() else _send(value) for root in range(rank_count())]


def _send(value: _Value) -> _Value:
    """mpi4py would hand the sender a copy."""
    _world().bcast(value, mpi_rank())
    return value


def summed(array: Any, occasion: str) -> Any:
    """The sum of an array over the ranks, which may overwrite it. A rank with no part gives 0."""
    if rank_count() == 1:
        return array
    import numpy as np
    from mpi4py import MPI

    _meet(occasion)
    shapes, kinds = zip(*_world().allgather((np.shape(array), np.asarray(array).dtype.str)), strict=True)
    total = np.require(array if np.ndim(array) else np.full(max(shapes), array), np.result_type(*kinds), ["C", "W"])
    for start in range(0, total.size, _LARGEST_MESSAGE):
        _world().Allreduce(MPI.IN_PLACE, total.reshape(-1)[start : start + _LARGEST_MESSAGE])
    return total


def end_in_failure(error: BaseException, status: int, message: str = "") -> None:
    """If all ranks fail, one says why and they return. If only some do, they say why and end the job."""
    world = None if _state["left"] or not _world.cache_info().currsize else _world()
    together = True
    if world is not None:
        # These come to all ranks, but the first has the last state to write.
        is_shared = isinstance(error, ConvergenceError | KeyboardInterrupt) or getattr(error, "state", None) is not None
        _state["left"] = True
        deadline = time.monotonic() + (_SECONDS_TO_SAVE if is_shared else _SECONDS_FOR_OTHERS_TO_FAIL)
        barrier = sys.modules["mpi4py.MPI"].COMM_WORLD.Ibarrier()
        while not (together := barrier.Test()) and time.monotonic() < deadline:
            time.sleep(0.01)
    if message and (world is None or world.rank == 0 or not together):
        print(message, file=sys.stderr, flush=True)
    if world is not None and not together:
        world.Abort(status)


def raise_together(error: Exception | None, occasion: str) -> None:
    """An error that one rank met in its share is raised on all."""
    if rank_count() > 1 and error is not None and not isinstance(error, InputError):
        error.add_note(f"On rank {mpi_rank()}:\n{''.join(traceback.format_tb(error.__traceback__))}")
    for found in gathered(error, occasion):
        if found is not None:
            raise found
