"""Every name of libxc is either refused with its reason, or computed as PySCF computes it."""

import logging
import re

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from dftd3.interface import DispersionModel, RationalDampingParam, ZeroDampingParam
from pyscf import dft
from pyscf.dft import libxc
from pyscf.scf.dispersion import parse_disp

from pbcscf import InputError, run_scf
from pbcscf.formats.build_system import build_system
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.hamiltonian.molecule import recipe
from pbcscf.hamiltonian.molecule.terms import DenseSpace
from pbcscf.hamiltonian.xc import term as xc
from pbcscf.hamiltonian.xc.derivatives import XcDerivatives
from pbcscf.system.functional.functional import resolve_functional
from pbcscf.system.settings import Settings

NAMES = list(libxc.available_libxc_functionals())
# By name, from libxc 7's list of functionals, where the program goes by flags. The first match counts.
REASONS = (
    (r"^(HYB_)?M?(LDA|GGA)_K_", "kinetic energy"),
    (r"^(GGA_X_LBM?|LDA_XC_TIH)$", "model potential"),
    (r"^M?GGA.*_2D|^LDA.*_[12]D", "one or two dimensions|model potential"),
    (r"_(BJ06|TB09|RPP09)$", "model potential"),
    (r"MGGA_.*(BR89|SCANL|GDME|EDMGGA|_B94|_(ZLP|CS|CC06|GP86|MK00B?|JK|B00|FT98|BR3P86|LP90|B98|RLDA)$)", "Laplacian"),
    (r"VV10|_V$|_GAS22$|_COACH$", "nonlocal correlation"),
    (r"_CAMY_|_LCY_|_BN05$", "Yukawa"),
    (r"_XC_(B97_D|B97_3C|WB97X_D|OPBE_D|OPWLYP_D|OBLYP_D|BEEFVDW|OTPSS_D)$", "published with .*dispersion"),
)
# The parameters of ωB97X-D3 (doi:10.1021/ct300715s), ωB97X-D3(BJ) and B97-D3(BJ), as in dftd3's parameters.toml.
WB97X_D3 = ZeroDampingParam(rs6=1.281, s8=1.0, rs8=1.094, s9=0.0)
WB97X_D3BJ = RationalDampingParam(a1=0.0, s8=0.2641, a2=5.4959, s9=0.0)
B97_D3BJ = RationalDampingParam(a1=0.5545, s8=2.2609, a2=3.2297, s9=0.0)


def reason_against(name):
    return next((reason for pattern, reason in REASONS if re.search(pattern, name)), None)


ACCEPTED = [name for name in NAMES if not reason_against(name)]


def d3_energy(atoms, parameters):
    return float(DispersionModel(atoms.numbers, atoms.positions / Bohr).get_dispersion(parameters, False)["energy"])


def test_each_name_of_libxc_is_accepted_or_refused_with_its_reason():
    assert len(ACCEPTED) > 300 and len(NAMES) - len(ACCEPTED) > 100
    for name, number in libxc.available_libxc_functionals().items():
        if reason := reason_against(name):
            for spelling in (name, str(number), f"0.5*pbe + 0.5*{name}", f"0.2*hf + b88, 0.1*{name} + lyp"):
                with pytest.raises(InputError, match=reason):
                    resolve_functional(spelling)
        else:
            assert resolve_functional(name).family == libxc.xc_type(name)


def test_each_accepted_functional_has_the_derivatives_that_are_asked_for():
    """libxc would end the process for one that it lacks."""
    random = np.random.default_rng(0)
    density_sp = np.geomspace(0.01, 5, 6) * [[1], [0.6]]
    sample_svp = density_sp[:, None] ** [[1], [4 / 3], [4 / 3], [4 / 3]] * random.uniform(0.5, 1, (2, 4, 6))
    sample_svp = np.concatenate([sample_svp, 4 * density_sp[:, None] ** (5 / 3)], axis=1)
    for name in ACCEPTED:
        for spins in (1, 2):
            derivatives = XcDerivatives(resolve_functional(name), spins)
            sample_ip = sample_svp[:spins, : derivatives.variables].reshape(-1, 6)
            values = derivatives.energy_and_potential(sample_ip)[1], derivatives.kernel(sample_ip)
            third = derivatives.quadratic(sample_ip, *[sample_ip[None]] * 2) if derivatives.variables < 5 else 0
            assert all(np.isfinite(value).all() for value in (*values, third)), name


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *[(name, "dispersion.*wb97x-d3") for name in ("wb97xd", "wb97x-d", "WB97X_D", "wb97xd-d3")],
        *[(name, "dispersion.*b97d-d3") for name in ("b97d", "b97-d", "b97_3c", "b97-3c", "b973c-d3")],
        *[(name, "Yukawa") for name in ("camy_b3lyp", "lcy_pbe", "lr_hf(0.44) + sfat, lyp")],
        *[(name, "one or two dimensions") for name in ("lda_x_2d", "lda_x_1d_soft", "slater, 2d_amgb")],
        *[(name, "cannot be mixed or changed") for name in ("0.5*wb97x_d3 + 0.5*pbe", "wb97x_d3-d3bj")],
        *[(name, "correction of .* not supported") for name in ("wb97x-d4", "wb97x_3c", "hf-3c", "pbe-d3 + 0.1*hf")],
        *[(name, "minus sign") for name in ("pbe0-2", "wb97x-2", "pbe0-13", "slater-vwn5", "hf-pbe", "pbe0-13-d3zero")],
        *[(name, "whole name") for name in ("gga_x_chachiyo, chachiyo", "pbe_erf_gws, pbe")],
        *[(name, "different range") for name in ("hse06 + camb3lyp", ".1*sr_hf + .1*lr_hf + 428 + 433,")],
        ("lr_hf(0.3) + b86, lyp", "cannot give GGA_X_B86 "),
        ("0.1*sr_hf(0.11) + hyb_gga_xc_hse06,", "cannot give HYB_GGA_XC_HSE06"),
        ("lr_hf(0.3) + lda_x_erf, lda_c_pw_erf", "cannot give LDA_C_PW_ERF"),
        ("rsh(-0.3, 1, -1) + ityh,", "negative"),
        ("wb97x_v-d3bj", "nonlocal"),
        ("0.5*wb97x-d3", "no parameters"),
        ("1e999*hf", "not finite"),
        ("+", "names nothing"),
        ("99999", "Unknown"),
        ("0.5*hjs_pbe + 0.5*ityh, pbe", "Unknown"),
    ],
)
def test_what_would_be_misread_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        resolve_functional(name)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ssb_d, spbe", "dispersion"),
        ("optb88_vdw, pw", "dispersion"),
        ("s12g, pbe", "dispersion"),
        ("lda_x_rae", "number of electrons"),
        ("slater, epc17", "protons"),
        ("slater, lp96", "diverges"),
        ("hpbeint", "development"),
        *[(name, None) for name in ("pbe", "b97d-d3", "wb97x-d3", "b97-1", "pbe0 - 0.1*hf + 0.1*gga_x_pbe")],
    ],
)
def test_a_part_that_is_no_whole_method_is_warned_of(caplog, name, message):
    with caplog.at_level(logging.WARNING, "pbcscf"):
        resolve_functional(name)
    assert message in caplog.text if message else not caplog.text


def test_the_spellings_of_wb97x_d3_agree():
    names = ("wb97x-d3", "wb97x-d3zero", "wb97xd3", "wB97X_D3", "hyb_gga_xc_wb97x_d3", "399", "wb97x_d3-d3zero")
    found = {(f.libxc_code, f.omega, f.dispersion, f.dispersion_method) for f in map(resolve_functional, names)}
    assert found == {("hyb_gga_xc_wb97x_d3", 0.25, "-d3zero", "wb97x")}


@pytest.fixture(scope="module")
def densities():
    """A bent radical and its cation, with the densities of Hartree-Fock and PySCF's coarsest grid."""
    atoms, found = Atoms("LiH2", [(0, 0, 0), (0, 0.4, 1.7), (0, -0.4, 1.8)]), []
    for charge in (0, 1):
        peer = cases.pyscf_state(atoms, "hf", "3-21g", charge)
        grids = dft.Grids(peer.mol).set(level=0).build(with_non0tab=True)
        found.append((atoms, charge, peer.mol, peer.make_rdm1(), grids))
    return found


@pytest.fixture
def references(densities, monkeypatch):
    monkeypatch.setattr(recipe, "grid_level", lambda _: 0)
    return densities


def differences(references, name, peer_name=None, parameters=None):
    """From PySCF's energy and Fock matrix at the same density, the larger of the two spin states."""
    errors = []
    for atoms, charge, mol, density, grids in references:
        options = {"xc": name, "basis": "3-21g", "charge": charge, "precision": 1e-8, "no_symmetry": True}
        hamiltonian = assemble(build_system(atoms, Settings.from_keywords(options)), 1e9)
        pairs = hamiltonian.pairs
        indices = pairs.element_indices(np.arange(3), np.zeros((3, 3), int))
        energies, fock_sx = hamiltonian.build(pairs.scatter(np.reshape(density, (-1, mol.nao, mol.nao)), indices))
        peer = dft.KS(mol, xc=peer_name or name).set(grids=grids, nlc=False, disp=False, small_rho_cutoff=0)
        potential = peer.get_veff(dm=density)
        energy = peer.energy_elec(density, vhf=potential)[0] + mol.energy_nuc()
        energy += d3_energy(atoms, parameters) if parameters else 0
        fock_error = np.abs(DenseSpace(pairs).rho(fock_sx) - peer.get_hcore() - potential).max()
        errors.append([abs(sum(energies.values()) - energy), fock_error])
    return np.max(errors, axis=0)


@pytest.mark.parametrize(
    "case",
    [
        *[(name,) for name in ("lda_xc_teter93", "cam_lda0", "hse03", "lc_blypr", "n12_sx", "sfat, lyp")],
        ("0.5*b3lyp + 0.5*camb3lyp",),
        ("rsh(0.25, 0.65, -0.46) + 0.35*b88 + 0.46*ityh, lyp",),
        ("wb97x-d3", "hyb_gga_xc_wb97x_d3", WB97X_D3),
        ("wb97x-d3bj", "wb97x_v", WB97X_D3BJ),
        ("b97d-d3", "b97_d", B97_D3BJ),
    ],
    ids=lambda case: case[0],
)
def test_a_sample_equals_pyscf(references, case):
    energy_error, fock_error = differences(references, *case)
    assert energy_error < 1e-8 and fock_error < 1e-6


def test_the_scf_of_wb97x_d3_equals_pyscfs():
    ground = run_scf(cases.water(), xc="wb97x-d3", basis="sto-3g", precision=1e-4, scf_tolerance=1e-9)
    peer = cases.pyscf_state(cases.water(), "hyb_gga_xc_wb97x_d3", "sto-3g", level=recipe.grid_level(1e-4))
    assert ground.energy == pytest.approx(peer.e_tot + d3_energy(cases.water(), WB97X_D3), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "expected"), [("wb97x-d3", ("wb97x", "d3zero", False)), ("wb97x-d3bj", ("wb97x", "d3bj", False))]
)
def test_pyscf_is_handed_the_same_method(name, expected):
    field = run_scf(Atoms("H2", [(0, 0, 0), (0, 0, 0.74)]), xc=name, basis="sto-3g", precision=1e-3).to_pyscf()
    assert parse_disp(field.xc, field.disp) == expected and not field.do_nlc()


@pytest.mark.slow
@pytest.mark.parametrize("name", ACCEPTED)
def test_all_that_are_accepted_equal_pyscf(references, monkeypatch, caplog, name):
    case = (references, name, name, WB97X_D3 if name == "HYB_GGA_XC_WB97X_D3" else None)
    assert differences(*case)[0] < 1e-6 or "diverges" in caplog.text
    # PySCF keeps the points below our least density, which matter where a potential grows into the vacuum.
    monkeypatch.setattr(xc, "_LEAST_DENSITY", 0)
    energy_error, fock_error = differences(*case)
    assert energy_error < 1e-8
    # For the radical, PySCF's own Fock matrix of OP_PW91 moves by 1e-3 when the density changes in its last bit.
    assert fock_error < 1e-6 or name == "GGA_C_OP_PW91"
