"""Every option, with its default and its help text. The command line and the docs are made from these."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from ase.data import atomic_numbers

from pbcscf._types import Array
from pbcscf.errors import InputError

PerElement = str | Path | Mapping[str, str | Path]
DEFAULT_BASIS = "pbcscf-1"
FORMER_BASIS = "DZVP-MOLOPT-SR-GTH"
"""The default of earlier releases. Their settings and checkpoints still get it."""
ERROR_VECTORS = ("all-k", "sloshing", "gamma-only")
SMEARINGS = ("fermi-dirac", "gaussian", "methfessel-paxton", "marzari-vanderbilt")
SOLVERS = ("auto", "diis", "damping", "level-shift", "oda", "ediis", "adiis", "trscf", "trscf-c", "arh")
_ROTATING_SOLVERS = ("level-shift", "trscf", "trscf-c", "arh")
TENSORS = ("alpha", "beta", "gamma")
COMPLETIONS = ("none", "light", "standard", "tight")
MOST_FREQUENCIES, MOST_EXCITATIONS = 5000, 200  # bound the time and memory that a mistyped request can take
_IN_EVERY_RELEASE = {"basis", "pseudo", "diis_error", "overlap_threshold", "symmetry_adapted", "purification"}
"""Options that only the whole `settings` of a run name all at once."""
_MOST_ATOMS = 100_000  # bounds the list of ghosts while the structure is not yet known
_USUAL_SPECTRUM = tuple(n / 50 for n in range(501))  # in eV
EV_NANOMETRES = 1239.841984
"""hc in eV·nm."""


def _option(default: Any, text: str, **rules: Any) -> Any:
    """Rules: `choices`, or a number's `kind` and `bounds`. `unset` says what None stands for."""
    return field(default=default, metadata={"help": text, **rules})


class _LeftOpen(float):
    """A default that the user did not name. So `**settings` leaves open what the first run did."""


@dataclass(frozen=True)
class _Options:
    _named: ClassVar[frozenset[str]] = frozenset()
    """The keywords that the user gave. It is no field, so that the fields are the options and nothing else."""

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        known = [option.name for option in fields(cls)]
        for name in keywords.keys() - set(known):
            close = difflib.get_close_matches(name, known, n=1)
            cure = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(known)}."
            raise InputError(f"There is no option {name!r}. {cure}")
        is_a_repeat = len(keywords) == len(known)  # False cannot carry the mark of a float
        unnamed = {
            n for n, value in keywords.items() if isinstance(value, _LeftOpen) or (is_a_repeat and value is False)
        }
        object.__setattr__(options := cls(**keywords), "_named", frozenset(keywords.keys() - unnamed))
        return options

    def changed(self, **options: Any) -> Self:
        """A copy with the program's changes. It still knows what the user named."""
        object.__setattr__(other := replace(self, **options), "_named", self._named)
        return other

    def chosen(self, **options: Any) -> Self:
        """With those of these values that take the place of a default. One that the user named stays, at any value."""
        return self.changed(**{name: value for name, value in options.items() if self._is_open(name)})

    def _is_open(self, name: str) -> bool:
        return name not in self._named and getattr(self, name) == getattr(type(self), name)

    def keys(self) -> list[str]:
        """With __getitem__, this lets `**settings` repeat a run."""
        return [option.name for option in fields(self)]

    def __getitem__(self, name: str) -> Any:
        value = getattr(self, name)
        return _LeftOpen(value) if isinstance(value, float) and self._is_open(name) else value

    def __post_init__(self) -> None:
        for option in fields(self):
            value, rules = getattr(self, option.name), option.metadata
            if value is None and "unset" in rules:
                continue
            if "choices" in rules:
                value = _checked_choice(option.name, value, rules["choices"])
            elif "kind" in rules:
                value = checked_number(option.name, value, rules["kind"], *rules["bounds"])
            elif isinstance(option.default, bool) and value not in (True, False):
                raise InputError(f"{option.name} is {value!r}; give True or False.")
            object.__setattr__(self, option.name, value)


def _checked_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(choices)}.")
    return value.lower()


def checked_number(name: str, value: Any, kind: type, low: float, high: float) -> Any:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or kind(value) != value or not low <= value <= high:
        what = "a whole number" if kind is int else "a number"
        raise InputError(f"{name} is {value!r}; give {what} from {low:g} to {high:g}.")
    return kind(value)


def checked_atoms(name: str, indices: Any, count: int) -> tuple[int, ...]:
    """Distinct indices among `count` atoms, in rising order."""
    indices = indices.tolist() if isinstance(indices, np.ndarray) else () if indices is None else indices
    if not isinstance(indices, Iterable) or isinstance(indices, str):
        raise InputError(f"{name} is {indices!r}; give a list of atoms, counted from 0.")
    given = list(islice(indices, count + 1))
    if any(isinstance(index, Real) and index < 0 for index in given):
        raise InputError(f"{name} holds a negative number. Count the atoms from 0, so that the last is len(atoms) − 1.")
    given = [checked_number(f"An atom in {name}", index, int, 0, count - 1) for index in given]
    if len(set(given)) < len(given):
        raise InputError(f"{name} names an atom twice. Give each once.")
    return tuple(sorted(given))


def checked_directions(name: str, directions: Any) -> Array:
    """[direction, 3], as given."""
    with suppress(TypeError, ValueError):
        rows = np.array(directions, dtype=float)
        if rows.shape[1:] == (3,) and len(rows) and np.isfinite(rows).all() and rows.any(axis=1).all():
            return rows
    raise InputError(f"A direction in {name} must be three numbers, not all zero, such as 0 0 1.")


def _checked_hubbard(shells: Any) -> dict[str, tuple[str, float]]:
    if shells is None:
        return {}
    if not isinstance(shells, Mapping) or any(not isinstance(s, list | tuple) or len(s) != 2 for s in shells.values()):
        raise InputError(
            f'hubbard is {shells!r}; give a shell and U in eV for each element, as in {{"Ni": ("d", 6.2)}}.'
        )
    checked = {}
    for key, (shell, u) in shells.items():
        if not atomic_numbers.get(symbol := str(key).capitalize()) or symbol in checked:
            raise InputError(f"The key {key!r} of hubbard is no element, or is there twice. Give each symbol once.")
        shell = _checked_choice(f"The shell for the U of {symbol}", shell, ("s", "p", "d", "f"))
        checked[symbol] = (shell, checked_number(f"The U of {symbol}", u, float, 0, 50))
    return checked


def _checked_masses(masses: Any) -> dict[str | int, float]:
    if not isinstance(masses, Mapping | None):
        raise InputError(f'masses is {masses!r}; give them by element or by atom, as in {{"H": 2.014, 3: 18.0}}.')
    checked: dict[str | int, float] = {}
    for given, mass in (masses or {}).items():
        key = int(given) if str(given)[:9].isdecimal() and len(str(given)) < 9 else str(given).capitalize()
        if not (isinstance(key, int) or atomic_numbers.get(key)) or key in checked:
            raise InputError(f"The key {given!r} of masses is no element or atom, or is there twice. Give each once.")
        checked[key] = checked_number(f"The mass of {key}", mass, float, 0.01, 1e6)
    return checked


@dataclass(frozen=True)
class Settings(_Options):
    """The options of an SCF."""

    xc: str = _option(
        "pbe",
        "hf, lda (Slater + VWN5), pbe, pbesol, r2scan, pbe0, b3lyp, hse06, sc-hybrid, or a libxc string; -d3 adds D3",
    )
    basis: PerElement = _option(DEFAULT_BASIS, "a PySCF basis name or a file; El=NAME sets one element")
    basis_completion: str | None = _option(
        None,
        "add diffuse and polarisation functions to the basis",
        choices=COMPLETIONS,
        unset="none; a response chooses, unless a basis was named",
    )
    least_exponent: float | None = _option(
        None, "drop primitives of the basis with a smaller exponent", kind=float, bounds=(1e-4, 1), unset="keep all"
    )
    pseudo: PerElement | None = _option(
        None,
        "a GTH potential or an ECP, by name or file; none for all electrons; El=NAME sets one element",
        unset="what the basis was made for",
    )
    kmesh: Sequence[int] | None = _option(
        None, "a Γ-centred k mesh; 1 along an axis that is not periodic", unset="from the cell; refined for a response"
    )
    kpts: Any = _option(None, "ASE's k mesh or list of points; an even mesh misses Γ", unset="see kmesh", python=True)
    pbc: str | None = _option(None, "the periodic cell vectors: any of x, y and z, or none", unset="the structure's")
    primitive: bool = _option(False, "reduce the structure to its primitive cell first")
    reduce_cell: bool = _option(False, "work in the primitive cell, but give the results for the cell as it is")
    charge: int = _option(0, "the charge of one cell", kind=int, bounds=(-1e4, 1e4))
    spin: float | None = _option(
        None,
        "the unpaired electrons of one cell; with smearing, any moment",
        kind=float,
        bounds=(0, 1e4),
        unset="from the initial moments, else the lowest",
    )
    exchange_range: float | None = _option(
        None,
        "cut periodic exact exchange at this distance at most, in Å",
        kind=float,
        bounds=(1, 1e4),
        unset="set by the k mesh; a response may choose a shorter one",
    )
    exchange_fit: str | None = _option(
        None,
        "the fit for periodic exact exchange: pairs is the most exact, and cells by far the fastest in a large basis",
        choices=("pairs", "mixed", "cells"),
        unset="cells in pbcscf-1 or a completed basis, else pairs",
    )
    rohf: bool = _option(False, "a restricted open shell, in place of an unrestricted one")
    smearing: tuple[str, float] | None = _option(
        None, f"{', '.join(SMEARINGS)}; and the width in eV", unset="none; fermi-dirac 0.1 for a metal"
    )
    solver: str = _option("auto", "the SCF solver; trscf-c is TRSCF with the C-shift", choices=SOLVERS)
    diis_error: str = _option("all-k", "the DIIS error vector, for SCF and response", choices=ERROR_VECTORS)
    symmetry_adapted: bool = _option(False, "store DIIS errors as blocks by irreducible representation")
    damping: float = _option(0.5, "the share of the old Fock matrix in a damped step", kind=float, bounds=(0, 0.99))
    level_shift: float = _option(0.3, "the shift of the level-shift solver, in Ha", kind=float, bounds=(0, 100))
    purification: bool = _option(False, "find the density by trace purification, not diagonalisation; needs a gap")
    stability: bool = _option(False, "test the orbital Hessian, and walk down from a saddle point")
    no_symmetry: bool = _option(False, "make no use of the space group")
    symmetry_tolerance: float = _option(
        1e-3, "how far atoms may be moved to make a symmetry exact, in Å", kind=float, bounds=(1e-8, 0.1)
    )
    guess: str = _option("atomic", "the starting density", choices=("atomic", "core", "huckel"))
    max_cycles: int = _option(100, "the most Fock builds in the SCF, and in each response", kind=int, bounds=(1, 1e5))
    precision: float = _option(
        1e-6,
        "the aim for the error from the grids' cutoff and screening, in Ha an atom",
        kind=float,
        bounds=(1e-10, 1e-3),
    )
    scf_tolerance: float = _option(1e-10, "the SCF's convergence, in Ha", kind=float, bounds=(1e-13, 1e-3))
    overlap_threshold: float | None = _option(
        None,
        "drop combinations of basis functions with a smaller overlap eigenvalue",
        kind=float,
        bounds=(1e-10, 1e-2),
        unset="1e-7; 2e-6 with periodic exact exchange; 1e-5 in a completed basis, or 2e-4 with the fit by pairs",
    )
    memory: float | None = _option(
        None,
        "the memory that the job may use, in GB; with MPI, each rank",
        kind=float,
        bounds=(0.01, 1e6),
        unset="what is free",
    )

    checkpoint: str | Path | None = _option(None, "keep the state in this HDF5 file during the run", unset="none")
    restart: str | Path | None = _option(None, "start from this checkpoint", unset="none")
    hubbard: Mapping[str, tuple[str, float]] | None = _option(
        None, "Dudarev's U in eV, for one shell of an element, as in Ni=d:6.2", unset="none"
    )
    ghosts: Sequence[int] | None = _option(
        None, "atoms, counted from 0, that keep only their basis functions", unset="none"
    )
    masses: Mapping[str | int, float] | None = _option(
        None, "in amu, by element or by atom counted from 0, as in H=2.014", unset="the structure's"
    )
    normalise_hydrogens: bool = _option(False, "set the bonds to hydrogen to the lengths that neutrons give")
    estimate_errors: bool = _option(
        False, "the errors of k mesh and basis in the forces, the pressure and the gap, from two larger SCFs"
    )
    spin_orbit: bool = _option(False, "spin-orbit coupling; a magnet gets it after its SCF, for bands and anisotropy")
    magnetic_axis: Sequence[float] | None = _option(
        None, "with spin_orbit, the Cartesian direction of a magnet's moments for its bands", unset="0 0 1"
    )
    refine_sums: bool = _option(
        False, "a response takes only its potentials from the mesh that was named, and its sums from finer ones"
    )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """A basis that is named is kept as it is, even the default one. `**settings` still says that none was."""
        settings = super().from_keywords({"basis_completion": "none", **keywords} if "basis" in keywords else keywords)
        is_an_earlier_repeat = keywords.keys() >= _IN_EVERY_RELEASE and "estimate_errors" not in keywords
        return settings.with_the_former_default() if is_an_earlier_repeat else settings

    def with_the_former_default(self) -> Self:
        """Each element for which no basis was named gets that of earlier releases."""
        if isinstance(self.basis, Mapping) and not any(str(key).strip().lower() == "default" for key in self.basis):
            return self.changed(basis={**self.basis, "default": FORMER_BASIS})
        return self.chosen(basis=FORMER_BASIS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spin is not None and self.spin.is_integer():
            object.__setattr__(self, "spin", int(self.spin))
        object.__setattr__(self, "hubbard", _checked_hubbard(self.hubbard) or None)
        object.__setattr__(self, "masses", _checked_masses(self.masses) or None)
        object.__setattr__(self, "ghosts", checked_atoms("ghosts", self.ghosts, _MOST_ATOMS) or None)
        for name in ("checkpoint", "restart"):
            if not isinstance(self[name], str | Path | None):
                raise InputError(f"{name} is {self[name]!r}; give the name of a file.")
        if self.smearing is not None:
            if not isinstance(self.smearing, list | tuple) or len(self.smearing) != 2:
                raise InputError(f"smearing is {self.smearing!r}; give a kind and a width in eV, such as gaussian 0.1.")
            kind = _checked_choice("The kind of smearing", self.smearing[0], SMEARINGS)
            object.__setattr__(
                self, "smearing", (kind, checked_number("The smearing width", self.smearing[1], float, 1e-4, 20))
            )
            if self.needs_a_gap:
                raise InputError(
                    f"{self.needs_a_gap} needs whole occupations, so it cannot go with smearing. Drop one."
                )
        if self.magnetic_axis is not None:
            object.__setattr__(
                self, "magnetic_axis", tuple(checked_directions("magnetic_axis", [self.magnetic_axis])[0].tolist())
            )
            if not self.spin_orbit:
                raise InputError(
                    "Without spin_orbit the direction of the moments has no effect. Add it, or drop magnetic_axis."
                )
        if self.rohf and self.spin_orbit:
            raise InputError("spin_orbit cannot go with rohf. Drop rohf, for an unrestricted open shell.")
        if self.rohf and (self.stability or self.solver in _ROTATING_SOLVERS):
            other = "stability" if self.stability else f"The {self.solver} solver"
            raise InputError(f"{other} cannot go with rohf. Drop one of them.")

    @property
    def completion_level(self) -> int:
        return COMPLETIONS.index(self.basis_completion or "none")

    @property
    def left_open(self) -> frozenset[str]:
        """Which of "basis", "mesh" and "exchange_range" were not named."""
        is_a_default = self.basis in (DEFAULT_BASIS, FORMER_BASIS)
        basis = self.basis_completion is None and is_a_default and not self.least_exponent
        mesh, reach = self.kmesh is None and self.kpts is None, self.exchange_range is None
        return frozenset(["basis"] * basis + ["mesh"] * mesh + ["exchange_range"] * reach)

    @property
    def resumes_itself(self) -> bool:
        return self.checkpoint is not None and self.restart is not None and Path(self.checkpoint) == Path(self.restart)

    @property
    def needs_a_gap(self) -> str:
        """The option, if any, that only works with integer occupations."""
        flags = [name for name in ("rohf", "purification", "stability") if getattr(self, name)]
        return f"The {self.solver} solver" if self.solver in _ROTATING_SOLVERS else "".join(flags[:1])


@dataclass(frozen=True)
class ResponseSettings(_Options):
    """The options of a response to a field."""

    upto: str = _option("alpha", "the highest tensor", choices=TENSORS, python=True)
    response_solver: str = _option(
        "diis",
        "damping-diis damps until the error is small; a broadened spectrum always takes diis",
        choices=("diis", "damping", "damping-diis"),
    )
    response_tolerance: float = _option(
        1e-6, "the response's residual, relative to its source", kind=float, bounds=(1e-10, 1e-1)
    )
    no_basis_error: bool = _option(False, "skip the estimate of the basis error")
    ktol: float | None = _option(
        None,
        "refine the k mesh until the tensors are within this relative error",
        kind=float,
        bounds=(1e-5, 1),
        unset="keep a mesh that was given",
    )
    omega: float | Sequence[float] | None = _option(
        None,
        "photon energies in eV, for the tensors at a frequency; the command also takes FROM:TO:STEP",
        unset="static only",
    )
    broadening: float | None = _option(
        None,
        "the half width of each excitation in eV, for a complex response at any omega",
        kind=float,
        bounds=(1e-4, 20),
        unset="none",
    )
    wavelength: float | Sequence[float] | None = _option(None, "as omega, in nm", unset="static only")
    scissor: float = _option(0.0, "raise the empty levels by this, in eV", kind=float, bounds=(-20, 50))
    target_gap: float | None = _option(
        None, "use the scissor that gives this fundamental gap, in eV", kind=float, bounds=(0.05, 50), unset="none"
    )
    born: bool = _option(False, "the Born effective charges too")
    raman: bool = _option(False, "the Born charges, β, and the change of α as each atom moves")
    analyse: bool = _option(False, "the shares of α and β by atom, shell and band")

    @property
    def components(self) -> int:
        """The components of the largest perturbation that is held: 3 in first order, and 6 in second."""
        return 6 if self.upto == "gamma" or self.raman else 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scissor and self.target_gap:
            raise InputError("Both scissor and target_gap set the scissor. Give one of them.")
        omega = _checked_list("omega", self.omega, 0, 1e4, "photon energies in eV, such as 1.17 2.33")
        lengths = _checked_list("wavelength", self.wavelength, 10, 1e7, "wavelengths in nm, such as 1064 532")
        if self.broadening and not omega + lengths:
            raise InputError("A broadening belongs to a response at some frequencies. Give them with omega.")
        # So the settings hold one list, and repeat the run.
        object.__setattr__(self, "omega", (*omega, *(EV_NANOMETRES / length for length in lengths)) or None)
        object.__setattr__(self, "wavelength", None)
        if self.raman:
            object.__setattr__(self, "born", True)
            object.__setattr__(self, "upto", "beta" if self.upto == "alpha" else self.upto)


@dataclass(frozen=True)
class OpticalSettings(ResponseSettings):
    """The options of a spectrum across the gap."""

    local_fields: bool = _option(False, "add the coupling of the transitions: the Hartree term and the xc kernel")

    def __post_init__(self) -> None:
        if self.omega is None and self.wavelength is None:
            object.__setattr__(self, "omega", _USUAL_SPECTRUM)
        if self.born or self.raman:
            raise InputError("born and raman belong to a static response, and not to a spectrum. Drop them.")
        super().__post_init__()
        if self.upto == "gamma":
            raise InputError("A spectrum goes up to beta. For γ below the gap, use pbcscf run with --omega.")


def _checked_list(name: str, values: Any, low: float, high: float, what: str) -> tuple[float, ...]:
    if values is None:
        return ()
    values = values.tolist() if isinstance(values, np.ndarray) else values
    is_list = isinstance(values, Iterable) and not isinstance(values, str)
    given = list(islice(values, MOST_FREQUENCIES + 1)) if is_list else [values]
    if not 0 < len(given) <= MOST_FREQUENCIES:
        raise InputError(f"{name} takes from 1 to {MOST_FREQUENCIES} {what}.")
    return tuple(checked_number(name, value, float, low, high) for value in given)


@dataclass(frozen=True)
class SpectrumSettings(_Options):
    """How the lines of the modes are drawn."""

    temperature: float = _option(295.0, "of the Raman spectrum, in K", kind=float, bounds=(0, 1e4))
    laser: float = _option(
        532.0, "the wavelength that excites the Raman spectrum, in nm", kind=float, bounds=(100, 2000)
    )
    linewidth: float = _option(8.0, "the full width of a line at half height, in cm⁻¹", kind=float, bounds=(0.01, 1e3))
