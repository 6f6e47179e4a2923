"""A basis from the free atom: its orbitals, and the natural orbitals of what bonding does to them."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.atom.configurations import LEVELS, bond_radius, configurations, has_semicore
from pbcscf.atom.radial import valence_basis
from pbcscf.atom.scf import Atom, screening_guess, solve_atom
from pbcscf.system.functional.functional import Functional
from pbcscf.system.species import GthPotential, Shell

RATIO, _TIGHTEST = 2.1, 300.0
"""Of the even-tempered exponents, which all shells share. With a ratio of 2.5 a volume can be off by 0.5 %."""
_TRIMMING_ERROR = 1e-4
"""In Ha: what the atom may lose by the tightest primitives that a shell leaves out."""
_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
_SHIFT = 0.3
"""In Ha. It is added to each excitation, as in a bond no empty level is as near as in the atom."""
_FIELD = 0.5  # in Ha: a neighbour's potential at the middle of the bond


def function_counts(atomic_number: int, electrons_l: tuple[int, ...]) -> list[int]:
    """For each l. Hydrogen and the first row make up most of a large cell, and get by with one polarising l."""
    if atomic_number <= 2:
        return [3, 2, atomic_number - 1]
    if 5 <= atomic_number <= 9:
        return [3, 3 + (atomic_number <= 7), 1]  # the π electrons of a layer need a fourth p function
    _, _, d, f = (*electrons_l, 0, 0, 0)[:4]
    inner = has_semicore(atomic_number, electrons_l)
    if f or atomic_number in (57, 89, 90):
        return [4, 4, 3, 3, 1]
    return [
        3 + inner,
        3,
        2 + (d > 0 or (inner and atomic_number > 18)),
        int(atomic_number > 4 and atomic_number not in (11, 12)),
    ]


def _softest_exponent(atomic_number: int, electrons_l: tuple[int, ...]) -> float:
    """In 1/bohr². It reaches the voids of the crystal: wide in an alkali or a noble gas, narrow with d shells."""
    factor = 0.5 if atomic_number in _NOBLE_GASES else 1.0
    if has_semicore(atomic_number, electrons_l):
        factor = 1.3 if any(electrons_l[2:]) else 0.8 if electrons_l[0] == 3 else 1.0
    return float(factor * 0.09 / (bond_radius(atomic_number) * ANGSTROM_PER_BOHR) ** 1.3)


def atomic_basis(atomic_number: int, potential: GthPotential, functional: Functional) -> tuple[Shell, ...]:
    basis, charge = valence_basis(4), sum(potential.electrons_l)
    core = basis.kinetic + basis.ion_matrix(potential, charge)
    start, atoms = screening_guess(basis, charge, 1.5 * potential.local_radius), []
    for state in configurations(atomic_number, potential.electrons_l)[:3]:
        atoms.append(solve_atom(basis, functional, potential, core, state, start))
        start = atoms[0].screening_slmn
    softest = _softest_exponent(atomic_number, potential.electrons_l)
    exponents = softest * RATIO ** np.arange(np.log(_TIGHTEST / softest) / np.log(RATIO))
    counts = function_counts(atomic_number, potential.electrons_l)
    return tuple(_shell(atoms, l, exponents, size, bond_radius(atomic_number)) for l, size in enumerate(counts) if size)


def _other_states(atoms: list[Atom], l: int) -> Iterator[Array]:
    """The orbitals of the squeezed atom and the cation, scaled by the roots of their electrons; and a low empty one."""
    neutral_li = atoms[0].occupations_sli[0]
    for atom in atoms[1:]:
        occupations, levels_li = atom.occupations_sli[0, l], atom.levels_sli[0, :, :LEVELS]
        yield from (atom.orbitals_slni[0, l, :, :LEVELS] * np.sqrt(occupations)).T
        if l < 3 and neutral_li[l, (held := np.count_nonzero(occupations)) - 1] % (4 * l + 2) == 0:
            gap = max(levels_li[l, held] - levels_li[neutral_li > 0].max(), 0)
            yield 0.5 / (1 + (gap / _SHIFT) ** 2) * atom.orbitals_slni[0, l, :, held]


def _polarisations(atom: Atom, l: int, held: int, radius: float) -> Iterator[Array]:
    """The part with this l of each orbital's response to a neighbour, outside the lowest `held` levels."""
    x, values_lri = atom.basis.radii[:, None] / radius, atom.on_the_grid()[0][0]
    empty, levels = atom.orbitals_slni[0, l, :, held:], atom.levels_sli[0, l, held:]
    for source, i in np.argwhere(atom.occupations_sli[0]):
        multipole = x ** (abs(l - source) or 2)
        driving = empty.T @ atom.basis.overlaps(
            l, _FIELD * multipole / (1 + multipole) * values_lri[source, :, i, None]
        )
        gaps = np.maximum(levels - atom.levels_sli[0, source, i], 0) + _SHIFT
        yield np.sqrt(atom.occupations_sli[0, source, i]) * empty @ (driving[:, 0] / gaps)


def _shell(atoms: list[Atom], l: int, exponents: Array, size: int, radius: float) -> Shell:
    """The tightest primitives are left out for as long as little is lost."""
    free, basis = atoms[0], atoms[0].basis
    occupations = free.occupations_sli[0, l][free.occupations_sli[0, l] > 0]
    wanted = [*_other_states(atoms, l), *_polarisations(atoms[1], l, len(occupations), radius)]
    metric = np.linalg.cholesky(basis.kinetic[l] + _SHIFT * np.eye(len(basis.exponents))).T
    wanted_nc, every_np = metric @ np.transpose(wanted), basis.overlaps(l, basis.gaussians(exponents)[l])
    # The softest primitives of a polarisation count as there, since the neighbours' functions stand in for them.
    polarises = not atoms[1].occupations_sli[0, l].any() and (l > 1 or (l > 0 and free.occupations_sli.sum() <= 2))
    lent = max(l - 2, int(polarises))
    # With the softest s and p on their own, the others can correct a neighbour's tail where it enters the core.
    alone = min(int(l < 2), max(size - len(occupations) - 1, 0))

    def contracted(top: int) -> tuple[float, float, Array]:
        """The sum of the free atom's levels, what is left of the wanted functions, and the coefficients."""
        primitives_np, own_np = every_np[:, :top], every_np[:, lent:top]
        levels, orbitals_pi = eigh(own_np.T @ free.fock_slmn[0, l] @ own_np, own_np.T @ own_np)
        own_pi = np.column_stack([orbitals_pi[:, : len(occupations)], np.eye(top - lent, alone)])
        given_pi = np.column_stack([np.eye(top, lent), np.pad(own_pi, ((lent, 0), (0, 0)))])
        frame, triangle = np.linalg.qr(metric @ primitives_np)
        others = np.linalg.qr(triangle @ given_pi, mode="complete")[0][:, given_pi.shape[1] :]
        natural = others @ np.linalg.svd(others.T @ frame.T @ wanted_nc)[0][:, : size - own_pi.shape[1]]
        whole_pc = np.column_stack([given_pi, np.linalg.solve(triangle, natural)])
        misfit = np.linalg.lstsq(metric @ primitives_np @ whole_pc, wanted_nc, rcond=None)[1].sum()
        kept_pc = whole_pc[lent:, lent:]
        orthonormal_pc = kept_pc @ np.linalg.inv(np.linalg.qr(own_np @ kept_pc, mode="r"))
        return levels[: len(occupations)] @ occupations, misfit, orthonormal_pc

    energy, misfit, coefficients_pc = contracted(len(exponents))
    for top in range(len(exponents) - 1, lent + size - 1, -1):
        trimmed = contracted(top)
        if trimmed[0] > energy + _TRIMMING_ERROR or trimmed[1] > 1.1 * misfit + _TRIMMING_ERROR:
            break
        coefficients_pc = trimmed[2]
    signs = np.sign(np.take_along_axis(coefficients_pc, np.abs(coefficients_pc).argmax(axis=0)[None], axis=0))
    return Shell(l, exponents[lent : lent + len(coefficients_pc)][::-1].copy(), (signs * coefficients_pc)[::-1].copy())
