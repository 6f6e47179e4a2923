"""From the user's choice of basis and potential to the species of a calculation."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from pbcscf.errors import InputError
from pbcscf.formats.basis.data import Basis, DataError, name_key
from pbcscf.formats.basis.files import file_basis, file_source
from pbcscf.formats.elements import element_symbol
from pbcscf.formats.species.core_potentials import choose_potential, named_potential
from pbcscf.formats.species.library_gth import gth_basis, gth_basis_names, is_gth_name
from pbcscf.formats.species.library_hints import coverage_hint, spelling_hint
from pbcscf.formats.species.library_molecular import is_molecular_name, molecular_basis, molecular_names
from pbcscf.formats.species.library_own import OWN_FAMILY, is_own_name, own_basis, own_basis_for
from pbcscf.formats.species.poor_potentials import warn_of_a_poor_potential
from pbcscf.runtime.warnings import warn
from pbcscf.system.settings import DEFAULT_BASIS, FORMER_BASIS
from pbcscf.system.species import GthPotential, Shell, Species

_DEFAULT_KEY = "default"


def resolve_species(
    symbols: Iterable[str],
    basis: str | Path | Mapping[str, str | Path],
    pseudo: str | Path | Mapping[str, str | Path] | None,
    *,
    xc: str,
) -> dict[str, Species]:
    """The basis and core potential of each distinct element, in order of first appearance.

    `basis` and `pseudo` are a library name, a file, or a mapping to these from element symbols and "default".
    Without a `pseudo`, each element gets the potential that its basis was made for, and for the functional `xc`,
    which is one of FITTED_FUNCTIONALS.
    """
    bases = _by_element(basis, "basis")
    potentials = {} if pseudo is None else _by_element(pseudo, "pseudo")
    symbols, species = list(dict.fromkeys(symbols)), {}
    absent = sorted(bases.keys() - {*symbols, _DEFAULT_KEY})
    if absent and (unnamed := [symbol for symbol in symbols if not bases.keys() & {symbol, _DEFAULT_KEY}]):
        warn(
            "option-unused",
            "There is no %s in the structure, and no basis is named for %s, which gets %s.",
            *(", ".join(absent), ", ".join(unnamed), DEFAULT_BASIS),
        )
    for symbol in symbols:
        if element_symbol(symbol) != symbol:
            raise InputError(f"{symbol!r} is not an element. Use symbols such as Si.")
        basis_choice = bases.get(symbol, bases.get(_DEFAULT_KEY, DEFAULT_BASIS))
        potential_choice = potentials.get(symbol, potentials.get(_DEFAULT_KEY))
        with _naming_the_source("basis", basis_choice, symbol):
            functions = _load_basis(symbol, basis_choice, xc)
        with _naming_the_source("potential", potential_choice or basis_choice, symbol):
            if is_own_name(functions.name) and potential_choice is not None:
                functions, potential_choice = _made_for(symbol, functions, potential_choice, xc)
            core = choose_potential(symbol, functions, potential_choice, xc)
        warn_of_a_poor_potential(symbol, core, len(symbols) == 1)
        name, number = functions.name, atomic_numbers[symbol]
        species[symbol] = Species(symbol, number, name, functions.shells, core, is_nearly_complete=is_own_name(name))
    return species


def _made_for(symbol: str, own: Basis, choice: str | Path, xc: str) -> tuple[Basis, str | Path | None]:
    """The default basis for a potential that is named, and that name unless the basis now holds the potential.

    A name for several valences means that of CP2K's usual basis. The free atom's solver takes no ECP.
    """
    usual = gth_basis(FORMER_BASIS, symbol) or own
    named = named_potential(symbol, usual, choice, xc)
    return (own_basis_for(symbol, named, xc), None) if isinstance(named, GthPotential) else (usual, choice)


def without_diffuse(species: Species, least: float) -> Species:
    """Contractions that are left with nothing of their own are dropped too."""
    shells = []
    for shell in species.shells:
        kept = shell.exponents >= least
        rows = shell.coefficients_pc[kept]
        ranks = [np.linalg.matrix_rank(rows[:, : n + 1]) if kept.any() else 0 for n in range(rows.shape[1])]
        if ranks[-1]:
            shells.append(Shell(shell.l, shell.exponents[kept], rows[:, np.diff(ranks, prepend=0) > 0]))
    if not shells:
        raise InputError(f"A least_exponent of {least:g} leaves {species.symbol} no functions. Give a smaller one.")
    return replace(species, shells=tuple(shells))


def _by_element(choice: object, option: str) -> dict[str, str | Path]:
    choices: dict[str, str | Path] = {}
    for key, value in choice.items() if isinstance(choice, Mapping) else [(_DEFAULT_KEY, choice)]:
        word = str(key).strip()
        standard_key = _DEFAULT_KEY if word.lower() == _DEFAULT_KEY else element_symbol(word)
        if standard_key is None:
            raise InputError(f'The key {key!r} of {option} is not an element. Use symbols such as Si, or "default".')
        if standard_key in choices:
            raise InputError(f"{option} names {standard_key} twice. Keep one entry.")
        if not isinstance(value, str | Path) or not str(value).strip():
            raise InputError(f"{option} must be a name or a file, not {repr(value)[:60]}. Give a string or a path.")
        choices[standard_key] = value.strip() if isinstance(value, str) else value
    return choices


@contextmanager
def _naming_the_source(kind: str, choice: str | Path, symbol: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        cure = "Correct the file, or choose" if file_source(choice) else "Choose"
        raise InputError(f"Cannot use the {kind} {choice} for {symbol}: {error}. {cure} another {kind}.") from None


def _load_basis(symbol: str, choice: str | Path, xc: str) -> Basis:
    name = str(choice)
    if source := file_source(choice):
        basis = file_basis(source, symbol)
    elif name_key(name) == name_key(OWN_FAMILY):
        basis = own_basis(symbol, xc)
    elif is_gth_name(name):
        basis = gth_basis(name, symbol)
        if basis is None and name_key(name) not in map(name_key, gth_basis_names()):
            raise _unknown_name(name)
    elif is_molecular_name(name):
        basis = molecular_basis(name, symbol)
    else:
        raise _unknown_name(name)
    if basis is None:
        raise InputError(f"The basis {name} has no functions for {symbol}. {coverage_hint(symbol)}")
    return basis


def _unknown_name(name: str) -> InputError:
    hint = spelling_hint(name, [OWN_FAMILY, *molecular_names(), *gth_basis_names()])
    return InputError(
        f"The basis {name[:60]!r} is neither a known name nor a file. {hint}"
        f"Give a PySCF name such as {FORMER_BASIS} or cc-pvdz, "
        "or a file in NWChem, CP2K, CRYSTAL or Gaussian format."
    )
