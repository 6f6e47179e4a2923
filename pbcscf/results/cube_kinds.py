"""The names of what a cube file can hold."""

import re
from dataclasses import dataclass

from pbcscf.errors import InputError

SPACING = 0.1
"""The default, in Å."""
KINDS = "density, spin, homo, homo-N, lumo, lumo+N, orbital-N (each also with -down), field-x, field-y, field-z, shg"
_ORBITAL = r"(homo(?:-\d{1,6})?|lumo(?:\+\d{1,6})?|orbital-\d{1,6})(-up|-down)?"


@dataclass(frozen=True)
class CubeKind:
    name: str
    offset: int = 0
    """From the HOMO or the LUMO; an orbital's number; or the axis of a field."""
    is_down: bool = False

    @property
    def is_orbital(self) -> bool:
        return self.name in ("homo", "lumo", "orbital")

    @property
    def needs_a_response(self) -> bool:
        return self.name in ("field", "shg")

    @classmethod
    def parse(cls, what: str) -> "CubeKind":
        text = str(what).lower()
        if text in ("density", "spin", "shg"):
            return cls(text)
        if re.fullmatch("field-[xyz]", text):
            return cls("field", "xyz".index(text[-1]))
        if not (found := re.fullmatch(_ORBITAL, text)):
            raise InputError(f"A cube file cannot hold {text[:40]!r}. Choose from {KINDS}.")
        name, *number = re.split("[-+]", found[1])
        return cls(name, int(*number) * (-1 if name == "homo" else 1), found[2] == "-down")
