"""Normal modes from force constants."""

from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf._units import ELECTRON_MASSES_PER_AMU
from pbcscf.properties.vibrations.irreps import FOLDED, irrep_projectors
from pbcscf.runtime.work import agreed
from pbcscf.system.structure import Structure
from pbcscf.system.system import System

_LINEAR = 2e-3
"""A turn that moves the atoms less than this, beside the others, is one about the axis on which they lie."""


@dataclass(frozen=True, eq=False)
class Modes:
    """All 3N normal modes, by rising frequency, in atomic units."""

    squares_m: Array
    """ω²; exactly 0 for a free translation or rotation."""
    patterns_max: Array
    """The displacements u, with Σ mass u² = 1."""
    labels: tuple[str, ...]
    point_group: str
    noise_m: Array
    """The uncertainty of ω², from how far the force constants are from symmetric."""

    @property
    def frequencies_m(self) -> Array:
        return signed_root(self.squares_m)

    @property
    def vibrates_m(self) -> Array:
        return self.squares_m != 0


def signed_root(squares: Array) -> Array:
    """ω from ω². An imaginary frequency is given as a negative one."""
    return np.sign(squares) * np.sqrt(np.abs(squares))


def _rigid_motions(structure: Structure, masses_a: Array) -> Array:
    """[motion, 3N], orthonormal with the roots of the masses: translations, and the turns that keep the lattice."""
    points = structure.positions - masses_a @ structure.positions / masses_a.sum()
    axes = {0: np.eye(3), 1: structure.lattice[:1] / np.linalg.norm(structure.lattice[0])}.get(structure.dimension, ())
    motions = [np.broadcast_to(axis, points.shape) for axis in np.eye(3)] + [np.cross(axis, points) for axis in axes]
    _, sizes, rows = np.linalg.svd((np.sqrt(masses_a)[:, None] * motions).reshape(len(motions), -1), False)
    return rows[sizes > _LINEAR * np.sqrt(masses_a.sum())]


@agreed
def normal_modes(system: System, constants: Array) -> Modes:
    """The eigenvectors of the dynamical matrix Φ/√(m m′), for force constants Φ [3N, 3N] in Ha/bohr²."""
    masses_a = system.atoms.get_masses() * ELECTRON_MASSES_PER_AMU
    roots, rigid = np.sqrt(masses_a).repeat(3), _rigid_motions(system.structure, masses_a)
    matrix = constants / np.outer(roots, roots)
    point_group, projectors = (
        ("1", {"A": np.eye(len(roots))}) if system.settings.no_symmetry else irrep_projectors(system)
    )
    # The eigenvalue of this marker is twice the number of the label, and one more for a rigid motion.
    marker = rigid.T @ rigid + sum(2 * number * p for number, p in enumerate(projectors.values(), 1))
    marks, basis = np.linalg.eigh((marker + marker.T) / 2)
    marks, squares = np.rint(marks).astype(int), np.zeros(len(roots))
    for inside in (marks == mark for mark in np.unique(marks) if mark % 2 == 0):
        squares[inside], mixing = np.linalg.eigh(basis[:, inside].T @ (matrix + matrix.T) @ basis[:, inside] / 2)
        basis[:, inside] = basis[:, inside] @ mixing
    order = np.argsort(squares, kind="stable")
    vectors, labels = basis.T[order], tuple([FOLDED, *projectors][mark // 2] for mark in marks[order])
    vectors *= np.sign(vectors[range(len(roots)), np.abs(vectors).round(6).argmax(axis=1)])[:, None]
    noise = np.linalg.norm(vectors @ (matrix - matrix.T) / 2, axis=1) * (squares[order] != 0)
    return Modes(squares[order], (vectors / roots).reshape(len(roots), -1, 3), labels, point_group, noise)
