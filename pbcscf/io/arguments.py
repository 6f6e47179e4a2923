"""The command line, made from the settings' own defaults and help texts."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any, NoReturn

from pbcscf._version import __version__
from pbcscf.errors import InputError
from pbcscf.system.settings import TENSORS, ResponseSettings, Settings

_PER_ELEMENT = ("basis", "pseudo")
_ELEMENT_PREFIX = r"(?:[A-Za-z]{1,2}|default)="


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def _word_or_number(word: str) -> str | float:
    try:
        return float(word)
    except ValueError:
        return word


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
    elif option.name == "smearing":
        details = {"type": _word_or_number, "nargs": 2, "metavar": ("KIND", "WIDTH")}
    elif option.name in _PER_ELEMENT:
        details = {"action": "append", "metavar": "NAME_OR_FILE"}
    parser.add_argument(flag, help=f"{rules['help']} (default: {rules.get('unset', option.default)})", **details)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pbcscf", description="Hartree-Fock, DFT and field response in Gaussian bases.")
    parser.add_argument("--version", action="version", version=f"pbcscf {__version__}")
    run = parser.add_subparsers(dest="command", required=True).add_parser(
        "run",
        help="the ground state of a structure, and its response to a field",
        epilog="Exit status: 0 done, 2 bad input, 3 not converged.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    run.add_argument("structure", metavar="STRUCTURE", help="a CIF, POSCAR, XYZ, or any other file that ASE reads")
    run.add_argument("--json", metavar="FILE", help="write the results here")
    ground, response = run.add_argument_group("ground state"), run.add_argument_group("response")
    response.add_argument("--response", dest="upto", choices=TENSORS, type=str.lower, help="compute up to this tensor")
    for group, settings in ((ground, Settings), (response, ResponseSettings)):
        for option in fields(settings):
            if not option.metadata.get("python"):
                _add_option(group, option)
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
    return given | {name: _per_element(name, given[name]) for name in _PER_ELEMENT if name in given}


def _per_element(option: str, values: list[str]) -> str | dict[str, str]:
    choices: dict[str, str] = {}
    for value in (part for word in values for part in re.split(f",(?={_ELEMENT_PREFIX})", word)):
        key, name = value.split("=", 1) if re.match(_ELEMENT_PREFIX, value) else ("default", value)
        if choices.setdefault(key if key == "default" else key.capitalize(), name) != name:
            raise InputError(f"--{option} is given twice{'' if key == 'default' else ' for ' + key}. Give it once.")
    return choices["default"] if choices.keys() == {"default"} else choices
