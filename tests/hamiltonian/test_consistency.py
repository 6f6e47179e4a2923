"""For every term, each derivative equals a finite difference of the one before, at a random complex density."""

from dataclasses import replace
from functools import cache

import cases
import numpy as np
import pytest
from ase.build import bulk

from pbcscf.bands.orthonormal import OrthonormalBasis
from pbcscf.formats.build_system import build_system
from pbcscf.ground.guess import atomic_density
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.hamiltonian.xc.derivatives import XcDerivatives
from pbcscf.system.functional.functional import resolve_functional
from pbcscf.system.settings import Settings
from pbcscf.system.tensors import unpack_pairs

CASES = {
    "crystal, LDA": (cases.triclinic, {"xc": "lda", "basis": "gth-szv", "kmesh": (3, 1, 1)}),
    "crystal, GGA, spin": (cases.triclinic, {"xc": "pbe", "basis": "gth-szv", "kmesh": (3, 1, 1), "spin": 2}),
    # The kernel leaves out the vacuum below a thousandth of the precision. At 10⁻⁴ that alone is 10⁻⁴ of it.
    "slab, GGA": (cases.polar_slab, {"xc": "pbe", "basis": "gth-szv", "kmesh": (3, 1, 1), "precision": 1e-5}),
    "chain, LDA": (lambda: cases.chain("AlP", [0, 4.2], 8.8), {"xc": "lda", "basis": "gth-szv", "kmesh": (3, 1, 1)}),
    "crystal, all electrons, hybrid": (
        lambda: bulk("LiH", "rocksalt", a=5.5),
        {"xc": "pbe0", "basis": "pob-dzvp-rev2", "kpts": (2, 1, 1), "spin": 2},
    ),
    "molecule, hybrid": (cases.bent_ammonia, {"xc": "b3lyp", "basis": "sto-3g"}),
    "molecule, range-separated, spin": (cases.water, {"xc": "camb3lyp", "basis": "gth-szv", "charge": 1}),
}


@cache
def prepared(case):
    """One Hamiltonian for each term, a density, and three changes of it."""
    atoms, options = CASES[case]
    system = build_system(atoms(), Settings(**{"no_symmetry": True, "precision": 1e-4} | options))
    hamiltonian, kpoints = assemble(system, 1e9), system.kpoints
    basis = OrthonormalBasis.at(hamiltonian, kpoints.vectors, 1e-7)
    shape = (4, len(system.electrons_s), len(kpoints), system.basis_size, system.basis_size)
    rng = np.random.default_rng(1)
    factors = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    positive = basis.bloch.to_lattice(
        basis.in_functions(factors @ factors.conj().swapaxes(-1, -2) / (8 * shape[-1])), kpoints.weights
    )
    density = atomic_density(system, hamiltonian) + positive[0]
    return [replace(hamiltonian, terms=[term]) for term in hamiltonian.terms], density, positive[1:]


def slope(function, step=2e-3):
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)


@pytest.mark.parametrize("case", CASES)
def test_fock_matrix_is_the_derivative_of_the_energy(case):
    terms, density, changes = prepared(case)
    for term in terms:
        analytic = np.vdot(term.build(density)[1], changes[0])
        assert abs(analytic) > 1e-3, term.terms[0].name
        numeric = slope(lambda h, term=term: sum(term.build(density + h * changes[0])[0].values()))
        assert numeric == pytest.approx(analytic, rel=1e-6), term.terms[0].name


@pytest.mark.parametrize("case", CASES)
def test_kernel_is_the_derivative_of_the_fock_matrix(case):
    terms, density, changes = prepared(case)
    curved = [term for term in terms if term.linearise(density).kernels]
    assert len(curved) >= 2
    for term in terms:
        analytic = term.linearise(density).linear(changes[:1], 0)[0]
        numeric = slope(lambda h, term=term: term.build(density + h * changes[0])[1])
        if term in curved:
            assert cases.relative_error(analytic, numeric) < 1e-4, term.terms[0].name
        else:
            assert np.abs(numeric).max() < 1e-10, term.terms[0].name


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=pytest.mark.slow) if "all electrons" in c else c for c in CASES]
)
def test_third_and_fourth_derivatives_of_exchange_correlation(case):
    terms, density, changes = prepared(case)
    term = replace(terms[0], terms=[each.terms[0] for each in terms if each.terms[0].name == "exchange-correlation"])
    kernels = {h: term.linearise(density + h * changes[0]) for h in (0, 2e-3, -2e-3, 4e-3, -4e-3)}
    second = unpack_pairs(kernels[0].quadratic(changes))
    assert cases.relative_error(second[0], slope(lambda h: kernels[h].linear(changes, 1)) / 2) < 1e-3
    fourth = slope(lambda h: np.tensordot(unpack_pairs(kernels[h].quadratic(changes)), changes, ((2, 3), (1, 2)))) / 12
    assert cases.relative_error(kernels[0].quartic([changes] * 4)[0] / 24, fourth) < 1e-3


def test_differences_stand_in_for_a_third_derivative_that_libxc_lacks():
    """HSE06 takes this path. Its own formula has kinks, so the path is checked on PBE."""
    exact, differenced = (XcDerivatives(resolve_functional("pbe"), 1) for _ in range(2))
    differenced.highest_order = 2
    rng = np.random.default_rng(4)
    density = np.geomspace(1e-5, 10, 50)
    sample, changes = np.vstack([density, rng.normal(size=(3, 50)) * density]), rng.normal(size=(3, 4, 50)) * density
    assert cases.relative_error(*(d.quadratic(sample, changes, changes) for d in (differenced, exact))) < 1e-5
    assert cases.relative_error(*(d.quartic(sample, [changes] * 4, 1 / density) for d in (differenced, exact))) < 1e-4


@pytest.mark.parametrize("spins", [1, 2])
def test_hse_is_smooth_at_small_gradients_and_stays_what_libxc_gives(spins):
    derivatives, density = XcDerivatives(resolve_functional("hse06"), spins), 0.1
    gradients = np.linspace(0, 0.12, 61) * 2 * np.cbrt(3 * np.pi**2 * density**4)
    own = np.vstack([density + 0 * gradients, np.outer([0.6, 0, 0.8], gradients)])
    sample = np.vstack([own * share for share in ((1,), (0.4, 0.6))[spins - 1]])
    potentials = [derivatives.energy_and_potential(sample * (1 + n * 1e-9))[1] for n in range(20)]
    assert np.abs(np.diff(potentials, 2, axis=0)).max() < 1e-8  # libxc's own are 2e-7 or more
    assert derivatives._derivative(sample, 1)[0] == pytest.approx(derivatives._from_libxc(sample, 1)[0], abs=2e-6)
