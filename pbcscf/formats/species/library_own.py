"""The potentials and bases that come with pbcscf. docs/theory/potentials.md says how they are made."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

from ase.data import atomic_numbers

from pbcscf.formats.basis.cp2k import cp2k_entries
from pbcscf.formats.basis.data import Basis, Potential, name_key
from pbcscf.system.functional.functional import Functional, resolve_functional
from pbcscf.system.species import GthPotential, Species

OWN_FAMILY = "pbcscf-1"
FITTED_FUNCTIONALS = ("lda", "pbe", "pbesol", "r2scan", "pbe0")
OWN_POTENTIALS = tuple(f"{OWN_FAMILY}-{xc}" for xc in FITTED_FUNCTIONALS)
_NAME = re.compile(rf"{name_key(OWN_FAMILY)}({'|'.join(FITTED_FUNCTIONALS)})?(?:q\d+)?")


def own_file(xc: str) -> Path:
    return Path(__file__).with_name("data") / f"{OWN_FAMILY}-{xc}.txt"


def nearest_fitted(functional: Functional) -> str:
    if functional.is_hybrid:
        return "pbe0"
    is_for_solids = "pbesol" in name_key(functional.libxc_code)
    return {"LDA": "lda", "MGGA": "r2scan"}.get(functional.family, "pbesol" if is_for_solids else "pbe")


def is_own_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name_key(name)))


def _functional_in(name: str) -> str | None:
    match = _NAME.fullmatch(name_key(name))
    return match[1] if match else None


@cache
def own_basis(symbol: str, xc: str) -> Basis | None:
    """With its potential. None past curium."""
    entries = cp2k_entries(own_file(xc).read_text(encoding="utf-8"), symbol, OWN_FAMILY)
    if not entries.bases:
        return None
    (basis,), (potential,) = entries.bases, entries.potentials
    return replace(basis.read(), made_for="gth", potential=replace(potential.read(), name=potential.labels[0]))


def own_potential(name: str, symbol: str, xc: str) -> Potential | None:
    """That of the functional in the name, or else that of `xc`."""
    basis = own_basis(symbol, _functional_in(name) or xc)
    return basis.potential if basis else None


def own_basis_for(symbol: str, potential: GthPotential, xc: str) -> Basis:
    """With this potential: the stored basis if there is one, or else a new one from the free atom."""
    if (stored := own_basis(symbol, _functional_in(potential.name) or xc)) and stored.potential is potential:
        return stored
    from pbcscf.atom.basis import atomic_basis

    # Exact exchange or τ would change the functions by less than one potential differs from another.
    shells = atomic_basis(atomic_numbers[symbol], potential, resolve_functional("lda" if xc == "lda" else "pbe"))
    return Basis(OWN_FAMILY, shells, "gth", potential=potential)


def for_each_functional(species: Mapping[str, Species]) -> Iterator[dict[str, Species]]:
    """These species with the functions that the family has for each functional. Those of other bases stay."""

    def with_the_functions_for(xc: str, entry: Species) -> Species:
        basis = own_basis(entry.element, xc) if is_own_name(entry.basis_name) else None
        return replace(entry, shells=basis.shells) if basis else entry

    for xc in FITTED_FUNCTIONALS:
        yield {symbol: with_the_functions_for(xc, entry) for symbol, entry in species.items()}
