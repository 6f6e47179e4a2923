"""Checkpoints: the lattice matrices of the latest cycle, in HDF5. docs/how-to/checkpoints.md gives the format."""

import hashlib
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from types import TracebackType

import h5py
import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf._version import __version__
from pbcscf.errors import InputError
from pbcscf.formats.species.library_own import for_each_functional
from pbcscf.hamiltonian.anchor import Anchor
from pbcscf.hamiltonian.lattice.adoption import Layout, projected
from pbcscf.runtime.files import exists_for_all, on_one_rank, replacing
from pbcscf.runtime.warnings import warn
from pbcscf.runtime.work import agreed
from pbcscf.system.kpoints.mesh import Mesh, as_rows
from pbcscf.system.settings import DEFAULT_BASIS, FORMER_BASIS, Settings
from pbcscf.system.species import Shell, Species
from pbcscf.system.structure import RELAXED_FROM
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
FORMAT_VERSION = 2
_FORMAT = "pbcscf checkpoint"
_LAYOUT_ARRAYS = ("positions", "periodic_vectors", "left", "right", "cells")
TOLERANCES = ("scf_tolerance", "precision")
_SHARE_OF_TIME = 0.1
"""Cycles are skipped so that writing takes no more than this share of the run's time."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a calculation can start from."""

    layout: Layout
    density_sx: Array
    fock_sx: Array | None
    """None if it is not valid for the atoms as they are now."""
    response_focks: tuple[Array, ...] = ()
    stage: tuple[int, Mesh] | None = None
    """The basis completion and the k mesh of a stored state, if a response had refined it to those."""
    displacements: Array | None = None
    """A row for each finished displacement, to be stored: the energy at rest, the atom, its move, the forces, and the
    TOLERANCES that it was held to."""
    anchor: Anchor | None = None
    """Only for the same method at another geometry. Neither this nor what follows is stored."""
    overlap_x: Array | None = None
    along_the_path: tuple["Snapshot", ...] = ()
    """This state at its last several geometries, each with its overlap, to extrapolate from."""

    def is_ahead_of(self, system: System) -> bool:
        return self.stage is not None and (self.stage[0] > system.completion or self.stage[1].count > system.mesh.count)


def _number(species: Species) -> int:
    return -species.atomic_number if species.is_ghost else species.atomic_number


def _identity(system: System) -> dict[str, Array]:
    """What a checkpoint must share with a run that starts from it."""
    atoms = system.whole_atoms or system.atoms
    shells = [shell for species in system.species.values() for shell in species.up_to(0).shells]
    numbers = [np.concatenate([[shell.l], shell.exponents, shell.coefficients_pc.ravel()]) for shell in shells]
    return {
        "elements": atoms.numbers * np.where(np.isin(range(len(atoms)), system.settings.ghosts or ()), -1, 1),
        "periodic_axes": atoms.pbc.astype(int),
        "cell": atoms.cell.array * atoms.pbc[:, None],
        "positions": atoms.positions,
        "basis": np.concatenate(numbers),
        "spin_channels": np.array([system.channels]),
    }


def _digest(arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(f"{name} {arrays[name].shape}".encode() + arrays[name].astype("<f8").tobytes())
    return digest.hexdigest()


@on_one_rank
def write_checkpoint(path: str | Path, system: System, snapshot: Snapshot) -> None:
    assert snapshot.fock_sx is not None
    arrays = {f"system/{name}": value for name, value in _identity(system).items()}
    arrays |= {f"layout/{name}": getattr(snapshot.layout, name) for name in _LAYOUT_ARRAYS}
    arrays["layout/elements"] = np.array([_number(species) for species in snapshot.layout.species_a])
    added = [
        (_number(species), shell.completion, shell.l, shell.exponents[0])
        for species in dict.fromkeys(snapshot.layout.species_a)
        for shell in species.shells
        if shell.completion
    ]
    arrays["layout/added_shells"] = np.reshape(added, (-1, 4))
    if system.is_refined:
        arrays["stage"] = np.array([system.completion, *system.mesh.size, *system.mesh.shift])
        rows = {"stage_axes": system.mesh.axes, "stage_points": system.mesh.points}
        arrays |= {name: np.array(value) for name, value in rows.items() if value}
    arrays |= {f"response/{order}": fock for order, fock in enumerate(snapshot.response_focks, 1)}
    arrays |= {"density": snapshot.density_sx, "fock": snapshot.fock_sx}
    # A run that resumes itself passes through the SCF and the response again, and must not lose these on the way.
    earlier = stored_displacements(path if system.settings.resumes_itself else None, system)
    if (rows_dx := earlier if snapshot.displacements is None else snapshot.displacements) is not None and len(rows_dx):
        arrays["displacements"], arrays["displacement_tolerances"] = np.hsplit(rows_dx, [-len(TOLERANCES)])
    if RELAXED_FROM in (info := (system.whole_atoms or system.atoms).info):
        arrays[RELAXED_FROM] = info[RELAXED_FROM]
    # Given a stream and not a name, HDF5 takes no lock, which some file systems lack and a viewer may hold.
    with replacing(path) as temporary, temporary.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(format=_FORMAT, format_version=FORMAT_VERSION, version=__version__, sha256=_digest(arrays))
        file.attrs["default_basis"] = _default_basis(system.settings)
        for name, value in arrays.items():
            file[name] = value


def _default_basis(settings: Settings) -> str:
    named = settings.basis.get("default") if isinstance(settings.basis, Mapping) else settings.basis
    return FORMER_BASIS if named == FORMER_BASIS else DEFAULT_BASIS


@agreed
def _has_the_former_default(path: str | Path) -> bool:
    with suppress(OSError), Path(path).open("rb") as stream, h5py.File(stream, "r") as file:
        return str(file.attrs.get("default_basis", FORMER_BASIS)) == FORMER_BASIS
    return False  # reading it will say what is wrong


def for_its_checkpoint(settings: Settings) -> Settings:
    """A run that starts from a checkpoint keeps the default basis with which that was written."""
    is_former = settings.restart is not None and _has_the_former_default(settings.restart)
    return settings.with_the_former_default() if is_former else settings


def stored_displacements(path: str | Path | None, system: System) -> Array | None:
    """The rows of `Snapshot.displacements` in a checkpoint already checked or since written; None if another job's.

    The tolerances that an earlier release did not store are NaN.
    """
    if path is None or not Path(path).is_file():
        return np.zeros((0, 0))
    with Path(path).open("rb") as stream, h5py.File(stream, "r") as file:
        if _difference(file, system):
            return None
        rows_dx = file["displacements"][()] if "displacements" in file else np.zeros((0, 0))
        return np.hstack([rows_dx, file.get("displacement_tolerances", np.full((len(rows_dx), 2), np.nan))])


def resume_relaxation(atoms: Atoms, settings: Settings) -> None:
    """Marks the atoms as a start. If the checkpoint is of a relaxation from there, they move on to its last step."""
    atoms.info[RELAXED_FROM] = start = np.vstack([atoms.positions, atoms.cell.array])
    if not (settings.restart and exists_for_all(settings.restart)):
        return
    arrays = _stored_arrays(Path(settings.restart))
    if _is_the_same(arrays.get(RELAXED_FROM, np.zeros(0)), start):
        _log.info("Going on from the last step in %s.", settings.restart)
        atoms.positions[:], atoms.cell[atoms.pbc] = arrays["system/positions"], arrays["system/cell"][atoms.pbc]


def _is_the_same(stored: Array, value: Array) -> bool:
    return stored.shape == value.shape and np.allclose(stored, value, rtol=0, atol=1e-6)


def _difference(arrays: Mapping[str, Array], system: System) -> str:
    """The first thing in which the stored calculation differs, if any."""
    for name, value in _identity(system).items():
        if not _is_the_same(stored := arrays[f"system/{name}"][()], value):
            is_of_ghosts = name == "elements" and np.array_equal(np.abs(stored), np.abs(value))
            return "ghosts" if is_of_ghosts else name.replace("_", " ")
    return ""


def _stored_arrays(path: Path) -> dict[str, Array]:
    arrays: dict[str, Array] = {}

    def collect(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual or item.dtype.kind not in "if" or item.nbytes > path.stat().st_size:
                raise ValueError(name)
            arrays[name] = item[()]

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            kind, version, digest = file.attrs["format"], int(file.attrs["format_version"]), file.attrs["sha256"]
            if version <= FORMAT_VERSION:
                file.visititems(collect)
                if kind != _FORMAT or digest != _digest(arrays):
                    raise ValueError(digest)
    except PermissionError:
        raise InputError(f"The checkpoint {path} may not be read. Change its permissions.") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        raise InputError(f"{path} is damaged, or is no checkpoint of pbcscf. Run without restart.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"The checkpoint {path} has format {version}, from a later pbcscf. Upgrade to read it.")
    return arrays


def read_checkpoint(path: str | Path, system: System) -> Snapshot:
    if not Path(path).is_file():
        raise InputError(f"There is no checkpoint {path}. Check the name, or run without restart.")
    arrays = _stored_arrays(Path(path))
    candidates = chain([system], (replace(system, species=each) for each in for_each_functional(system.species)))
    if (stored := next((each for each in candidates if not _difference(arrays, each)), None)) is None:
        raise InputError(
            f"The checkpoint {path} is for another calculation: it differs in its {_difference(arrays, system)}. "
            "Give the same input as then, or run without restart."
        )
    layout = Layout._make([*(arrays[f"layout/{name}"] for name in _LAYOUT_ARRAYS), _stored_species(arrays, stored)])
    responses = tuple(arrays[name] for name in ("response/1", "response/2") if name in arrays)
    completion, *mesh = arrays.get("stage", np.zeros(1)).tolist()
    axes, points = (as_rows(arrays.get(name, np.zeros(0))) for name in ("stage_axes", "stage_points"))
    stage = (completion, Mesh(tuple(mesh[:3]), tuple(mesh[3:]), axes, points)) if mesh else None
    if stored is system:
        return Snapshot(layout, arrays["density"], arrays["fock"], responses, stage)
    species_a = _stored_species(arrays, system)
    return Snapshot(
        layout._replace(species_a=species_a), projected(layout, species_a, arrays["density"]), None, (), stage
    )


def _stored_species(arrays: dict[str, Array], system: System) -> list[Species]:
    """The species of each atom of the layout. Format 1 knows only the given cell, and no added shells."""
    rows, found = arrays.get("layout/added_shells", np.zeros((0, 4))), {}
    for species in system.species.values():
        number = _number(species)
        added = [
            Shell(int(l), np.array([a]), np.ones((1, 1)), int(completion))
            for z, completion, l, a in rows
            if z == number
        ]
        shells = sorted([*species.up_to(0).shells, *added], key=lambda shell: shell.l)
        found[number] = replace(species, shells=tuple(shells))
    return [found[number] for number in arrays.get("layout/elements", arrays["system/elements"])]


class Checkpointer:
    """Writes the snapshots that it is offered, and on leaving, even by Ctrl-C, the last one."""

    def __init__(self, system: System, start: Snapshot | None = None) -> None:
        """A run that will go on from a later stage, which `start` holds, does not write over it."""
        settings = system.settings
        self._system, self._next_write = system, 0.0
        self._path = None if start and start.is_ahead_of(system) and settings.resumes_itself else settings.checkpoint
        self._waiting: Snapshot | None = None

    def offer(self, snapshot: Snapshot) -> None:
        self._waiting = snapshot if self._path else None
        if time.monotonic() >= self._next_write:
            self._write()

    def _write(self) -> None:
        if self._waiting is not None and self._path is not None:
            started = time.monotonic()
            try:
                write_checkpoint(self._path, self._system, self._waiting)
            except InputError as error:
                warn("checkpoint", "%s The run goes on without a checkpoint.", error)
                self._path = None
            self._waiting, self._next_write = None, started + (time.monotonic() - started) / _SHARE_OF_TIME

    def __enter__(self) -> "Checkpointer":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._write()
