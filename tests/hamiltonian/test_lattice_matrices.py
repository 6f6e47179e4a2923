"""Lattice matrices and their transforms, against PySCF's periodic integrals."""

import cases
import numpy as np
import pytest
from pyscf.pbc import gto
from pyscf.pbc.df import ft_ao
from pyscf.pbc.gto.pseudo import pp_int

from pbcscf.formats.build_system import build_system
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.hamiltonian.integrals.pyscf_model import _basis
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.system.settings import Settings

UP_TO_F = "".join(
    f"{el} {l}\n {a} 0.6\n {a / 2.5} 0.5\n"
    for el in ("Ga", "P")
    for l, a in zip("SPDF", (0.6, 0.7, 0.9, 1.1), strict=True)
)
K = np.array([[0.11, -0.23, 0.31]])


@pytest.fixture(scope="module")
def wurtzite(tmp_path_factory):
    """Non-symmorphic, with s to f functions, and up to three projectors in a channel."""
    path = tmp_path_factory.mktemp("basis") / "up-to-f.nw"
    path.write_text(UP_TO_F)
    atoms = cases.wurtzite()
    atoms.symbols = "GaPGaP"
    system = build_system(atoms, Settings(xc="lda", basis=path, pseudo="gth-pade", kmesh=(1, 1, 1)))
    cell = gto.M(
        atom=list(zip(system.structure.symbols, system.structure.positions, strict=True)),
        a=system.structure.lattice,
        unit="bohr",
        basis={symbol: _basis(species) for symbol, species in system.species.items()},
        pseudo="gth-pade",
        precision=1e-11,
    )
    return assemble(system, 0), cell


def test_one_electron_matrices_equal_pyscf(wurtzite):
    hamiltonian, cell = wurtzite
    bloch, (kinetic, projectors, *_) = BlochSum(hamiltonian.pairs, K), hamiltonian.terms
    assert np.abs(bloch.to_k(hamiltonian.overlap_x) - cell.pbc_intor("int1e_ovlp", kpts=K)).max() < 1e-7
    assert (
        np.abs(bloch.to_k(hamiltonian.unique.expand(kinetic.operator_x)) - cell.pbc_intor("int1e_kin", kpts=K)).max()
        < 1e-6
    )
    assert np.abs(bloch.to_k(hamiltonian.unique.expand(projectors.operator_x)) - pp_int.get_pp_nl(cell, K)).max() < 1e-6


def test_density_in_plane_waves_equals_pyscf(wurtzite):
    hamiltonian, cell = wurtzite
    space = hamiltonian.terms[2].space
    density_x = hamiltonian.unique.symmetrise(hamiltonian.unique.expand(hamiltonian.terms[0].operator_x)[None])
    density_mn = BlochSum(hamiltonian.pairs, 0 * K).to_k(density_x)[0, 0]
    # The density of the Γ point alone has the same block in every cell.
    repeated_x = BlochSum(hamiltonian.pairs, 0 * K).to_lattice(density_mn[None], np.ones(1))
    vectors = space.waves.vectors.T[:3000:60]
    expected = np.einsum("gmn,mn->g", ft_ao.ft_aopair(cell, vectors), density_mn) * np.exp(
        1j * vectors @ space.waves.corner
    )
    assert cases.relative_error(space.rho(repeated_x[None, None], 0)[0, 0, 0, :3000:60] * cell.vol, expected) < 1e-7


@pytest.mark.parametrize(("rank", "components"), [(0, 1), (1, 3), (2, 6)])
def test_the_way_back_is_the_transpose_and_has_the_symmetry(wurtzite, rank, components):
    hamiltonian, _ = wurtzite
    space, rng, size = hamiltonian.terms[2].space, np.random.default_rng(2), hamiltonian.pairs.basis_size
    square = rng.normal(size=(components, 1, 1, size, size)) + 1j * rng.normal(size=(components, 1, 1, size, size))
    density = BlochSum(hamiltonian.pairs, K).to_lattice(square + square.conj().swapaxes(-1, -2), np.ones(1))
    potential = space.waves.from_grid(rng.normal(size=(components, 1, 1, *space.waves.shape)))
    matrix = space.matrix(potential, rank)
    assert np.vdot(matrix, density) == pytest.approx(
        space.waves.integral(potential, space.rho(density, rank)), rel=1e-9
    )
    assert cases.relative_error(hamiltonian.unique.symmetrise(matrix, rank), matrix) < 1e-10
