"""Compiles one module of kernels into object code that stands without numba. It runs as a program of its own.

A kernel is a public function of such a module. Its entry is named after it and its annotations, and takes one
table of all arguments.
"""

import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from pbcscf._types import Array
from pbcscf.kernels.calling import entry_name, this_machine

Integers1 = Annotated[Array, "i8x1"]
Integers2 = Annotated[Array, "i8x2"]
Reals1 = Annotated[Array, "f8x1"]
Reals2 = Annotated[Array, "f8x2"]
Reals3 = Annotated[Array, "f8x3"]
Reals4 = Annotated[Array, "f8x4"]
Reals5 = Annotated[Array, "f8x5"]
Reals6 = Annotated[Array, "f8x6"]


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Nothing may count references, as that would call into numba."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(error_model="numpy", fastmath={"contract"}, **options)(function)
        # numba would compile it again for each constant argument. LLVM makes use of those far more quickly.
        typed = compiled.get_call_template
        compiled.get_call_template = lambda kinds, named: typed([numba.types.unliteral(k) for k in kinds], named)
        return compiled

    return decorate


kernel, inlined = _compiler(), _compiler(forceinline=True)


def _type_of(kind: str) -> Any:
    element, _, axes = kind.partition("x")
    scalar = numba.from_dtype(np.dtype(element))
    return numba.types.Array(scalar, int(axes), "C") if axes else scalar


def _unpacker(kinds: list[Any]) -> Any:
    """The table holds a number as it is, and an array as its address and its shape."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = (builder.load(builder.gep(arguments[0], [ir.IntType(64)(n)])) for n in range(8 * len(kinds)))

        def value(kind: Any) -> Any:
            if not isinstance(kind, numba.types.Array):
                return builder.bitcast(next(words), context.get_value_type(kind))
            array = context.make_array(kind)(context, builder)
            data, shape = builder.inttoptr(next(words), array.data.type), [next(words) for _ in range(kind.ndim)]
            strides = [size := ir.IntType(64)(kind.dtype.bitwidth // 8)]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            return populate_array(array, data, shape, strides, size, None)._getvalue()  # noqa: SLF001

        return context.make_tuple(builder, signature.return_type, [value(kind) for kind in kinds])

    return intrinsic(lambda _, table: (numba.types.Tuple(kinds)(table), generate))


def _module_of(name: str, function: Any) -> Any:
    hints = [parameter.annotation for parameter in inspect.signature(function.py_func).parameters.values()]
    kinds = [{int: "i8", float: "f8"}.get(hint) or hint.__metadata__[0] for hint in hints]
    unpacked = _unpacker([_type_of(kind) for kind in kinds])

    @kernel
    def entry(table: Any) -> None:
        function(*unpacked(table))

    entry.compile(signature := (numba.types.CPointer(numba.int64),))
    module = binding.parse_assembly(entry.inspect_llvm(signature))
    for part in (*module.functions, *module.global_variables):
        if part.name == entry.overloads[signature].fndesc.mangled_name:
            part.name = entry_name(name, kinds)
        elif not part.is_declaration:
            part.linkage = "internal"
    return module


def object_code(home: str) -> bytes:
    whole, *others = (
        _module_of(f"{home}.{name}", function)
        for name, function in vars(importlib.import_module(f"pbcscf.kernels.{home}")).items()
        if name[0] != "_" and hasattr(function, "py_func") and function.__module__.endswith(home)
    )
    for module in others:
        whole.link_in(module)
    machine, tuning = this_machine(), binding.create_pipeline_tuning_options(3)
    tuning.loop_vectorization = tuning.loop_interleaving = tuning.slp_vectorization = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(whole, passes)
    if outside := [part.name for part in whole.functions if part.is_declaration and "llvm." not in part.name]:
        raise RuntimeError(f"A kernel calls {outside[0]}, and so cannot stand alone.")
    return bytes(machine.emit_object(whole))


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(object_code(sys.argv[1]))
