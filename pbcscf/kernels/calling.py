"""Calls a kernel by its name. The kernels are compiled once for each machine, and their object code is kept on disk.

numba has a cache of its own, but importing numba and loading from that takes half a second and 0.1 GB. The object
code needs only llvmlite. A kernel runs without the interpreter lock, allocates nothing, and checks no index.
"""

import ctypes
import hashlib
import logging
import os
import struct
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.runtime.warnings import warn

_log = logging.getLogger(__name__)
_HOMES = ("collocation", "blocks", "polynomials", "splines")
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_char_p] * 3)
"""numba's convention: room for a result and for an exception come first, and a status is returned."""
_UNUSED = ctypes.create_string_buffer(16)
_lock = threading.Lock()


def run(name: str, *arguments: Array | float) -> None:
    """`name` is "module.function". The arguments are integers, floats, and contiguous arrays of either."""
    kinds, formats, words = [], "", []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous or argument.dtype.char not in "dlqi":
                raise TypeError(f"{name} takes only contiguous arrays of floats or integers")
            kinds.append(f"{argument.dtype.str[1:]}x{argument.ndim}")
            words += [argument.ctypes.data, *argument.shape]
            formats += "q" * (1 + argument.ndim)
        else:
            kinds.append("f8" if isinstance(argument, float) else "i8")
            words.append(argument)
            formats += "d" if isinstance(argument, float) else "q"
    if _entry(entry_name(name, kinds))(_UNUSED, _UNUSED, struct.pack(formats, *words)) not in (0, -2):
        raise RuntimeError(f"The kernel {name} failed.")


def entry_name(name: str, kinds: Sequence[str]) -> str:
    return ".".join([name, *kinds])


@cache
def _entry(name: str) -> Callable[..., int]:
    with _lock:
        address = _engine().get_function_address(name)
    if not address:
        raise TypeError(f"There is no kernel with these arguments: {name}")
    return _ENTRY(address)


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "pbcscf"
    return Path(os.environ.get("PBCSCF_CACHE") or default)


@cache
def processor() -> tuple[str, str]:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # not every platform tells
        return binding.get_host_cpu_name(), ""


def this_machine() -> Any:
    from llvmlite import binding

    name, features = processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, opt=3, codemodel="jitdefault", jit=True)


def _version(home: str) -> str:
    """Of all that the object code depends on."""
    import llvmlite

    sources = b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in (home, "lanes", "compiling"))
    return hashlib.sha256(sources + repr((processor(), llvmlite.__version__)).encode()).hexdigest()[:20]


def _stored(path: Path) -> bytes | None:
    """A file begins with the checksum of its code, so a damaged one is made again."""
    with suppress(OSError):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(content[32:]).digest():
            return content[32:]
    return None


def _store(path: Path, code: bytes) -> None:
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
    except OSError as error:
        warn(
            "kernel-cache",
            "The compiled kernels cannot be kept (%s), so each run is slow to start. Set PBCSCF_CACHE to a "
            "folder that you may write to.",
            error,
        )


def _compiled(home: str) -> bytes:
    """In another process, which takes numba's memory and its settings away with it."""
    # numba would optimise each function again in every caller, which takes several times as long as one pass over all.
    settings = {
        "NUMBA_OPT": "0",
        "PBCSCF_MPI": "0",
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), *sys.path]),
    }
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pbcscf.kernels.compiling", home, target := os.path.join(folder, "kernels.o")]
        done = subprocess.run(
            command, cwd=folder, env=inherited | settings, capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise RuntimeError(
                f"numba could not compile the kernels. A numba or llvmlite that is newer than this pbcscf is the "
                f"likely cause: install older ones, or a newer pbcscf.\n{done.stderr[-3000:]}"
            )
        return Path(target).read_bytes()


@cache
def _engine() -> Any:
    from llvmlite import binding

    paths = {home: cache_folder() / f"{home}-{_version(home)}.o" for home in _HOMES}
    codes = {home: code for home, path in paths.items() if (code := _stored(path))}
    if missing := [home for home in _HOMES if home not in codes]:
        _log.info("Compiling the kernels for this machine. Later runs do without that.")
        with ThreadPoolExecutor() as pool:
            codes |= zip(missing, pool.map(_compiled, missing), strict=True)
        for home in missing:
            _store(paths[home], codes[home])
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), this_machine())
    for code in codes.values():
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
