"""What libxc itself says of one of its functionals. PySCF passes on only some of it, so this asks the library."""

import ctypes
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from functools import cache
from typing import Any

from pyscf.dft import libxc


class Kind(IntEnum):
    EXCHANGE = 0
    CORRELATION = 1
    EXCHANGE_CORRELATION = 2
    KINETIC = 3


class Flag(IntFlag):
    """XC_FLAGS of libxc's xc.h. Each kernel of exact exchange has two, of which the second is deprecated."""

    ENERGY = 1 << 0
    POTENTIAL = 1 << 1
    KERNEL = 1 << 2
    THIRD_DERIVATIVE = 1 << 3
    THREE_DIMENSIONS = 1 << 7
    ERF_EXCHANGE = 1 << 8 | 1 << 11
    YUKAWA_EXCHANGE = 1 << 9 | 1 << 12
    VV10 = 1 << 10
    DEVELOPMENT = 1 << 14
    LAPLACIAN = 1 << 15


VARIABLES = {"HF": 1, "LDA": 1, "GGA": 4, "MGGA": 5}


@dataclass(frozen=True)
class LibxcPart:
    name: str
    description: str
    kind: Kind
    flags: Flag
    omega: float
    """The range parameter of its exact exchange or of its own screening, in 1/bohr; else 0."""
    parameters: dict[str, str]
    """The name and the description of each."""
    ingredients: tuple["LibxcPart", ...]
    """The functionals that libxc mixes it from."""

    def needs(self, flag: Flag) -> bool:
        return flag in self.flags or any(part.needs(flag) for part in self.ingredients)

    def provides(self, flag: Flag) -> bool:
        """libxc ends the process when any ingredient lacks what is asked for."""
        return flag in self.flags and all(part.provides(flag) for part in self.ingredients)


class _Head(ctypes.Structure):
    """The first fields of xc_func_type. No function gives the ingredients with their parameters as mixed."""

    _fields_ = (
        ("info", ctypes.c_void_p),
        ("spins", ctypes.c_int),
        ("ingredient_count", ctypes.c_int),
        ("ingredients", ctypes.POINTER(ctypes.c_void_p)),
    )


@cache
def _library() -> Any:
    """A handle of our own on the libxc that PySCF has loaded, so that PySCF's prototypes stay as they are."""
    library = ctypes.CDLL(libxc._itrf._name)  # noqa: SLF001
    library.xc_func_alloc.restype = ctypes.c_void_p
    for text in ("name", "ext_params_name", "ext_params_description"):
        getattr(library, f"xc_func_info_get_{text}").restype = ctypes.c_char_p
    return library


@cache
def _names() -> dict[int, str]:
    return {int(number): name for name, number in libxc.available_libxc_functionals().items()}


def _described(address: int) -> LibxcPart:
    library, head = _library(), _Head.from_address(address)
    info = ctypes.c_void_p(head.info)
    omega, full, short = (ctypes.c_double() for _ in range(3))
    library.xc_hyb_cam_coef(ctypes.c_void_p(address), *map(ctypes.byref, (omega, full, short)))
    name_of, meaning_of = library.xc_func_info_get_ext_params_name, library.xc_func_info_get_ext_params_description
    parameters = range(library.xc_func_info_get_n_ext_params(info))
    return LibxcPart(
        _names().get(library.xc_func_info_get_number(info), ""),  # some ingredients have no public name
        library.xc_func_info_get_name(info).decode(errors="replace"),
        Kind(library.xc_func_info_get_kind(info)),
        Flag(library.xc_func_info_get_flags(info)),
        omega.value,
        {name_of(info, i).decode(): meaning_of(info, i).decode(errors="replace") for i in parameters},
        tuple(_described(head.ingredients[i]) for i in range(head.ingredient_count)),
    )


@cache
def libxc_part(number: int) -> LibxcPart:
    """Raises KeyError for a number that libxc lacks."""
    if number not in _names():
        raise KeyError(number)
    library = _library()
    handle = ctypes.c_void_p(address := library.xc_func_alloc())
    library.xc_func_init(handle, number, 1)
    try:
        return _described(address)
    finally:
        library.xc_func_end(handle)
        library.xc_func_free(handle)
