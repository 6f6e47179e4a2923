"""Which program a text is for."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ase import Atoms

from pbcscf.formats.programs.abinit import is_abinit, parse_abinit
from pbcscf.formats.programs.castep import is_castep, parse_castep
from pbcscf.formats.programs.cp2k import is_cp2k, parse_cp2k
from pbcscf.formats.programs.crystal import (
    is_crystal_input,
    is_crystal_output,
    parse_crystal_input,
    parse_crystal_output,
    parse_gui,
)
from pbcscf.formats.programs.espresso import is_espresso, parse_espresso
from pbcscf.formats.programs.shelx import is_shelx, parse_shelx
from pbcscf.formats.programs.turbomole import is_turbomole, parse_turbomole


class _Program(NamedTuple):
    name: str
    recognises: Callable[[str], bool]
    suffixes: tuple[str, ...]
    """They decide only where the content does not, as in a damaged file."""
    parse: Callable[[str], tuple[Atoms, int]]


def _one(parse: Callable[[str], Atoms]) -> Callable[[str], tuple[Atoms, int]]:
    return lambda text: (parse(text), 1)


def parse_program_file(text: str, name: str, folder: Path) -> tuple[str, Atoms, int] | None:
    """The program, the last structure and the number of structures; None if the text is for none of them."""
    suffix = name.lower().rpartition(".")[2]
    programs = [
        _Program("CRYSTAL", is_crystal_output, (), _one(parse_crystal_output)),
        _Program("Quantum ESPRESSO", is_espresso, ("pwi",), _one(parse_espresso)),
        _Program("CP2K", is_cp2k, (), _one(partial(parse_cp2k, folder=folder))),
        _Program("CASTEP", is_castep, ("cell",), _one(parse_castep)),
        _Program("SHELX", is_shelx, ("res", "ins"), parse_shelx),
        _Program("Turbomole", is_turbomole, ("coord", "tmol"), _one(parse_turbomole)),
        _Program("CRYSTAL", is_crystal_input, ("d12",), _one(parse_crystal_input)),
        _Program("CRYSTAL", lambda _: False, ("gui", "f34", "34"), _one(parse_gui)),
        _Program("ABINIT", is_abinit, ("abi",), parse_abinit),
    ]
    by_name = (program for program in programs if suffix in program.suffixes)
    program = next((program for program in programs if program.recognises(text)), None) or next(by_name, None)
    return None if program is None else (program.name, *program.parse(text))
