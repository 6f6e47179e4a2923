"""The command line, made from the settings' own defaults and help texts."""

import argparse
import re
from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from typing import Any, NoReturn

from pbcscf._version import __version__
from pbcscf.errors import InputError
from pbcscf.results.cube_kinds import KINDS, SPACING
from pbcscf.runtime.log import print_plainly
from pbcscf.system.settings import (
    MOST_EXCITATIONS,
    MOST_FREQUENCIES,
    TENSORS,
    OpticalSettings,
    ResponseSettings,
    Settings,
    SpectrumSettings,
)

_PER_ELEMENT = ("basis", "pseudo")
_RANGES = ("omega", "wavelength")
_ELEMENT_PREFIX = r"(?:[A-Za-z]{1,2}|default)="


class _Parser(argparse.ArgumentParser):
    def print_help(self, file: Any = None) -> None:
        print_plainly(self.format_help().rstrip())

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def _word_or_number(word: str) -> str | float:
    try:
        return float(word)
    except ValueError:
        return word


def _numbers(word: str) -> list[float]:
    try:
        numbers = [float(part) for part in word.split(":")]
        if len(numbers) == 1:
            return numbers
        first, last, step = numbers
        if step > 0 and 0 <= (last - first) / step < MOST_FREQUENCIES:
            return [round(first + n * step, 12) for n in range(int((last - first) / step + 1e-9) + 1)]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"give energies in eV or wavelengths in nm, or a rising range FROM:TO:STEP of at most {MOST_FREQUENCIES}, "
        f"not {word[:40]!r}"
    )


def _hubbard_shell(word: str) -> tuple[str, tuple[str, str | float]]:
    if not (parts := re.fullmatch(r"(\w+)=(\w+):(\S+)", word)):
        raise argparse.ArgumentTypeError(f"give the element, the shell and U in eV, as in Ni=d:6.2, not {word[:40]!r}")
    return parts[1].capitalize(), (parts[2], _word_or_number(parts[3]))


def _mass(word: str) -> tuple[str, str | float]:
    if not (parts := re.fullmatch(r"(\w+)=(\S+)", word)):
        raise argparse.ArgumentTypeError(f"give an element or an atom and its mass, as in H=2.014, not {word[:40]!r}")
    return parts[1].capitalize(), _word_or_number(parts[2])


def _add_option(parser: Any, option: "Field[Any]") -> None:
    rules, flag = option.metadata, "--" + option.name.replace("_", "-")
    if isinstance(option.default, bool):
        parser.add_argument(flag, action="store_true", help=rules["help"])
        return
    details: dict[str, Any] = {"metavar": "NAME"}
    if "choices" in rules:
        details = {"choices": rules["choices"], "type": str.lower}
    elif "kind" in rules:
        details = {"type": rules["kind"], "metavar": "N" if rules["kind"] is int else "X"}
    elif option.name == "kmesh":
        details = {"type": int, "nargs": 3, "metavar": ("A", "B", "C")}
    elif option.name == "magnetic_axis":
        details = {"type": float, "nargs": 3, "metavar": ("X", "Y", "Z")}
    elif option.name in _RANGES:
        details = {
            "type": _numbers,
            "nargs": "+",
            "action": "extend",
            "metavar": "W" if option.name == "omega" else "NM",
        }
    elif option.name in ("checkpoint", "restart"):
        details = {"metavar": "FILE"}
    elif option.name == "smearing":
        details = {"type": _word_or_number, "nargs": 2, "metavar": ("KIND", "WIDTH")}
    elif option.name == "ghosts":
        details = {"type": int, "nargs": "+", "action": "extend", "metavar": "I"}
    elif option.name == "hubbard":
        details = {"type": _hubbard_shell, "nargs": "+", "action": "extend", "metavar": "El=SHELL:U"}
    elif option.name == "masses":
        details = {"type": _mass, "nargs": "+", "action": "extend", "metavar": "El=AMU"}
    elif option.name in _PER_ELEMENT:
        details = {"action": "append", "metavar": "NAME_OR_FILE"}
    parser.add_argument(flag, help=f"{rules['help']} (default: {rules.get('unset', option.default)})", **details)


def _bounded(kind: type, low: float, high: float) -> Callable[[str], Any]:
    def number(word: str) -> Any:
        if not low <= kind(word) <= high:
            raise argparse.ArgumentTypeError(f"give a number from {low:g} to {high:g}")
        return kind(word)

    return number


def _add_settings(group: Any, settings: type, without: Sequence[str] = ()) -> None:
    for option in fields(settings):
        if not option.metadata.get("python") and option.name not in without:
            _add_option(group, option)


def _add_command(commands: Any, name: str, text: str) -> argparse.ArgumentParser:
    epilog = "Exit status: 0 done, 2 bad input, 3 not converged."
    command = commands.add_parser(
        name, help=text, epilog=epilog, argument_default=argparse.SUPPRESS, allow_abbrev=False
    )
    command.add_argument("structure", metavar="STRUCTURE", help="a CIF, POSCAR or XYZ, or another program's input")
    command.add_argument(
        "--sites-as-given", action="store_true", help="read a CIF even if its sites do not match its formula"
    )
    command.add_argument("--json", metavar="FILE", help="write the results here")
    _add_settings(command.add_argument_group("ground state"), Settings)
    return command


def _add_run_options(command: argparse.ArgumentParser, of_the_plot: str) -> None:
    command.add_argument("--forces", action="store_true", help="compute the forces")
    command.add_argument("--stress", action="store_true", help="compute the stress")
    command.add_argument("--plot", metavar="FILE", help=of_the_plot)
    command.add_argument(
        "--cube", nargs=2, action="append", metavar=("WHAT", "FILE"), help=f"write a cube file of: {KINDS}"
    )
    command.add_argument(
        "--cube-spacing", type=_bounded(float, 0.01, 1), default=SPACING, metavar="X", help=f"in Å (default: {SPACING})"
    )
    command.add_argument("--molden", metavar="FILE", help="write a molecule's orbitals")
    response = command.add_argument_group("response")
    response.add_argument("--response", dest="upto", choices=TENSORS, type=str.lower, help="compute up to this tensor")
    _add_settings(response, ResponseSettings)
    response.add_argument(
        "--excitations", type=_bounded(int, 1, MOST_EXCITATIONS), metavar="N", help="find so many of the lowest"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pbcscf", description="Hartree-Fock, DFT and field response in Gaussian bases.")
    parser.add_argument("--version", action="version", version=f"pbcscf {__version__}")
    commands, default = parser.add_subparsers(dest="command", required=True), " (default: %(default)s)"

    run = _add_command(commands, "run", "the ground state of a structure, and its response to a field")
    _add_run_options(
        run, "draw the error by cycle; with --omega, the spectrum or the tuning curve; with --analyse, the shares"
    )

    vibrations = _add_command(commands, "vibrations", "the modes at Γ, infrared and Raman spectra, and ε₀")
    _add_run_options(vibrations, "draw the infrared and Raman spectra")
    modes = vibrations.add_argument_group("modes")
    modes.add_argument("--phonopy-born", metavar="FILE", help="write ε∞ and the Born charges as phonopy's BORN file")
    modes.add_argument("--modes", metavar="FILE", help="write the modes as XYZ with vectors, which Jmol animates")
    modes.add_argument("--tuning-plot", metavar="FILE", help="with β at a wavelength, draw the tuning curve")
    _add_settings(modes, SpectrumSettings)

    spectrum = _add_command(
        commands, "spectrum", "ε(ω), χ⁽²⁾(ω) and the shift current across the gap; by default to 10 eV"
    )
    spectrum.add_argument("--plot", metavar="FILE", help="draw each spectrum")
    light = spectrum.add_argument_group("spectrum")
    light.add_argument(
        "--response", dest="upto", choices=TENSORS[:2], type=str.lower, help="beta adds χ⁽²⁾ and the shift current"
    )
    _add_settings(light, OpticalSettings, without=("born", "raman"))

    relax = _add_command(commands, "relax", "move the atoms, and the cell, to the least energy")
    relax.add_argument("--cell", action="store_true", help="relax the cell too")
    relax.add_argument("--fmax", type=_bounded(float, 1e-5, 10), default=0.01, metavar="X", help="in eV/Å" + default)
    relax.add_argument("--steps", type=_bounded(int, 1, 1e5), default=100, metavar="N", help="the most" + default)
    relax.add_argument("--output", default="relaxed.xyz", metavar="FILE", help="rewritten at each step" + default)
    relax.add_argument("--plot", metavar="FILE", help="draw the energy and the force by step")

    bands = _add_command(commands, "bands", "the band structure and the density of states")
    bands.add_argument("--path", metavar="POINTS", help="special points, such as GXWLG (default: ASE's path)")
    bands.add_argument("--points", type=_bounded(int, 2, 1e4), default=200, metavar="N", help="on the path" + default)
    bands.add_argument("--plot", default="bands.png", metavar="FILE", help="the picture" + default)

    text = "print and draw a stored result again, with no calculation"
    report = commands.add_parser("report", help=text, argument_default=argparse.SUPPRESS, allow_abbrev=False)
    report.add_argument("result", metavar="RESULT", help="a file that --json or write_json wrote")
    report.add_argument("--plot", metavar="FILE", help="draw what --plot drew for that command")
    report.add_argument("--tuning-plot", metavar="FILE", help="draw the dispersion and the tuning curve")
    report.add_argument("--json", metavar="FILE", help="write the result again")
    return parser


def parse_arguments(words: Sequence[str]) -> dict[str, Any]:
    """The options that were given, under their Python names."""
    joined: list[str] = []
    for word in words:
        # "--basis Mg=a O=b" reads as "--basis Mg=a --basis O=b".
        if len(joined) > 1 and joined[-2].removeprefix("--") in _PER_ELEMENT and re.match(_ELEMENT_PREFIX, word):
            joined.append(joined[-2])
        joined.append(word)
    given = vars(build_parser().parse_args(joined))
    given |= {name: [number for word in given[name] for number in word] for name in _RANGES if name in given}
    for name in ("hubbard", "masses"):
        if entries := given.get(name):
            given[name] = dict(entries)
            if len(given[name]) < len(entries):
                raise InputError(f"--{name} is given twice for one element. Give each element once.")
    return given | {name: _per_element(name, given[name]) for name in _PER_ELEMENT if name in given}


def _per_element(option: str, values: list[str]) -> str | dict[str, str]:
    choices: dict[str, str] = {}
    for value in (part for word in values for part in re.split(f",(?={_ELEMENT_PREFIX})", word)):
        key, name = value.split("=", 1) if re.match(_ELEMENT_PREFIX, value) else ("default", value)
        if choices.setdefault(key if key == "default" else key.capitalize(), name) != name:
            raise InputError(f"--{option} is given twice{'' if key == 'default' else ' for ' + key}. Give it once.")
    return choices["default"] if choices.keys() == {"default"} else choices
