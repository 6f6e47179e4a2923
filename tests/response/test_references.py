"""α, β and γ against values from other programs."""

import cases
import numpy as np
import pytest

from pbcscf import read_structure, run_scf

# From a separate NumPy program with the same equations, in the LDA. Finite fields on a crystal check those
# equations in test_finite_fields.py.
# Mesh, uncoupled α, α, ε, β_111, γ_xxxx, γ_111; 111 is the component along the cube diagonal.
slow = pytest.mark.slow
CRYSTALS = [
    (cases.silicon, "gth-dzvp", 4, 507.5539, 488.6073, 23.73179, 0, -6.6905e6, None),
    (cases.silicon, "gth-dzvp", 8, 291.9957, 277.4424, 13.90763, 0, 1.17779e6, 9.9003e5),
    pytest.param(cases.silicon, "gth-dzvp", 12, 269.3792, 255.0356, 12.86519, 0, 5.15597e6, 6.27071e6, marks=slow),
    (cases.silicon, "gth-dzvp", 16, 266.5879, 252.2580, 12.73596, 0, 6.96062e6, 8.69513e6),
    pytest.param(cases.silicon, "gth-dzvp", 24, 266.1886, 251.8597, 12.71743, 0, 7.71653e6, 9.70888e6, marks=slow),
    (cases.silicon, "DZVP-MOLOPT-SR-GTH", 8, 296.8159, 281.6100, 14.10153, 0, 1.15975e6, 9.4689e5),
    (cases.aluminium_phosphide, "gth-dzvp", 8, 175.9354, 161.7210, 8.44132, 1149.665, 6.9696e5, 8.9114e5),
    pytest.param(
        cases.aluminium_phosphide,
        "gth-dzvp",
        16,
        170.5532,
        156.4063,
        8.19678,
        1117.410,
        1.70120e6,
        2.23469e6,
        marks=slow,
    ),
]


@pytest.mark.parametrize(
    ("atoms", "basis", "size", "uncoupled", "alpha", "epsilon", "beta", "xxxx", "diagonal"), CRYSTALS
)
def test_crystals(atoms, basis, size, uncoupled, alpha, epsilon, beta, xxxx, diagonal):
    optics = cases.respond(run_scf(atoms(), xc="lda", basis=basis, kmesh=(size,) * 3), upto="gamma")
    assert optics.alpha_uncoupled == pytest.approx(uncoupled * np.eye(3), rel=1e-5, abs=1e-8)
    assert optics.alpha == pytest.approx(alpha * np.eye(3), rel=1e-5, abs=1e-8)
    assert optics.epsilon == pytest.approx(epsilon * np.eye(3), rel=1e-5, abs=1e-8)
    assert 2 / np.sqrt(3) * optics.beta[0, 1, 2] == pytest.approx(beta, rel=1e-3, abs=1e-8)
    assert optics.gamma[0, 0, 0, 0] == pytest.approx(xxxx, rel=1e-3)
    if diagonal:
        assert optics.gamma[0, 0, 0, 0] / 3 + 2 * optics.gamma[0, 0, 1, 1] == pytest.approx(diagonal, rel=1e-3)


def test_a_larger_basis_with_dropped_functions_nears_plane_waves():
    """ABINIT 9.6, same potentials and mesh: ε = 8.606 and d₃₆ = 19.9 pm/V. The separate program: 8.529 and 22.1."""
    optics = cases.respond(run_scf(cases.aluminium_phosphide(), xc="lda", basis="gth-tzv2p", kmesh=(8, 8, 8)), "beta")
    assert np.isinf(optics.ground.eigenvalues).any()
    assert optics.epsilon[0, 0] == pytest.approx(8.529, abs=2e-3)
    assert optics.d_voigt_pm_per_v == pytest.approx(22.1 * np.eye(3, 6, 3), abs=0.1)
    # The double-zeta basis above is 1.9 % short of plane waves in ε. A third zeta must halve that.
    assert 0 < 8.606 - optics.epsilon[0, 0] < (8.606 - 8.44132) / 2


def test_hydrogen_chain_lda():
    """The limit of finite fields on oligomers, with PySCF."""
    optics = cases.respond(run_scf(cases.polar_hydrogen_chain(), xc="lda", basis="gth-dzv", kmesh=(12, 1, 1)), "gamma")
    assert optics.alpha[0, 0] == pytest.approx(31.003, abs=0.002)
    assert optics.beta[0, 0, 0] == pytest.approx(-6.48, abs=0.04)
    assert optics.gamma[0, 0, 0, 0] == pytest.approx(6.24e4, abs=0.01e4)
    assert optics.per_length["gamma"] == pytest.approx(optics.gamma / 10.2)
    assert optics.epsilon is optics.chi3_m2_per_v2 is optics.per_area is optics.averages is None


def test_water_equals_dalton():
    """From github.com/pierre-24/qcip_tools."""
    optics = cases.respond(run_scf(cases.water(), xc="hf", basis="sto-3g"), upto="beta")
    assert optics.alpha == pytest.approx(np.diag([0.0438778, 5.3161206, 2.0408061]), abs=1e-6)
    assert optics.beta[2] == pytest.approx(np.diag([0.058903, -6.423301, -3.281029]), abs=5e-6)


def test_sf6_needs_no_more_cycles_than_derivative_diis(monkeypatch):
    """Table 1 of the derivative-DIIS paper: 8 cycles for α_xx, and 14 and 9 for the second order along xx and xy.

    Its criterion is that no element of the perturbed density matrix moves by more than 1e-4.
    """
    from pbcscf.response.sternheimer import SternheimerEquation
    from pbcscf.system.tensors import unpack_pairs

    densities, answer = {1: [], 2: []}, SternheimerEquation.answer

    def recording(self, potentials):
        order = answer(self, potentials)
        densities[self.rank].append(order.density_csx if self.rank == 1 else 2 * unpack_pairs(order.density_csx))
        return order

    monkeypatch.setattr(SternheimerEquation, "answer", recording)
    cases.respond(
        run_scf(read_structure(cases.STRUCTURES / "SF6.xyz"), xc="hf", basis="6-31g"), "gamma", response_tolerance=1e-8
    )

    def cycles(rank, component):
        changes = np.abs(np.diff([density[component] for density in densities[rank]], axis=0)).max(axis=(1, 2))
        return 1 + list(changes < 1e-4).index(True)

    counts = [cycles(1, 0), cycles(2, (0, 0)), cycles(2, (0, 1))]
    assert np.all(np.array(counts) <= [8, 14, 9]), counts
