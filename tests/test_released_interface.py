"""What a program written against a release may use is still there, with the same defaults.

released-interface.json was written by `interface()` at commit 6f71381. Samples of the released file formats are opened
in ground/test_checkpoints.py and cli/test_command.py. The default basis is a corrected result, and so is left out;
formats/test_former_default.py holds what is promised of the former one.
"""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path

import pbcscf
from pbcscf.cli.arguments import build_parser
from pbcscf.system.settings import ResponseSettings, Settings


def parameters(name, function):
    """Each with its default; and with its place, if it can be given by position."""
    return [
        f"{name}({place if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.name}: {p.replace(annotation=p.empty)})"
        for place, p in enumerate(inspect.signature(function).parameters.values())
    ]


def of_a_class(name, kind):
    own = {key for base in kind.__mro__ if base.__module__.startswith("pbcscf") for key in vars(base)}
    own |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for key in (key for key in own if not key.startswith("_")):
        yield f"{name}.{key}"
        if inspect.isfunction(method := getattr(kind, key, None)):
            yield from parameters(f"{name}.{key}", method)


def interface():
    for name in pbcscf.__all__:
        yield name
        if inspect.isclass(value := getattr(pbcscf, name)):
            yield from of_a_class(name, value)
        elif callable(value):
            yield from parameters(name, value)
    yield from (f"property {name}" for name in pbcscf.PBCSCF.implemented_properties)
    for option in (*dataclasses.fields(Settings), *dataclasses.fields(ResponseSettings)):
        yield f"option {option.name} = {option.default!r}"
        yield from (f"option {option.name} takes {choice}" for choice in option.metadata.get("choices", ()))
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield from (f"pbcscf {command} {flag}" for action in parser._actions for flag in action.option_strings)


def test_nothing_that_was_released_is_gone():
    released = json.loads(Path(__file__).with_name("released-interface.json").read_text(encoding="utf-8"))
    assert len(released) > 300
    assert not set(released) - set(interface())
