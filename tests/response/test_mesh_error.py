"""The k-mesh error is estimated, said, and removed on request. A system with no gap is refused."""

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene
from cases import DENSE_ALPHA, DENSE_GAMMA_111, DENSE_GAMMA_XXXX
from scipy.spatial.transform import Rotation

from pbcscf import InputError, run_scf


def silicon_on(size):
    return run_scf(cases.silicon(), xc="lda", basis="gth-dzvp", kmesh=size and (size,) * 3)


@pytest.mark.parametrize("size", [8, 12])
def test_the_estimate_is_near_the_true_error_and_is_said(size, caplog):
    optics = cases.respond(silicon_on(size), "gamma")
    assert f"γ is not converged on the {size}×{size}×{size} k mesh" in caplog.text
    assert 1 < optics.mesh_error["alpha"] / abs(optics.alpha[0, 0] / DENSE_ALPHA - 1) < 1.5
    assert 1 < optics.mesh_error["gamma"] / abs(optics.gamma[0, 0, 0, 0] / DENSE_GAMMA_XXXX - 1) < 1.5
    assert optics.mesh_error["beta"] == 0


def test_ktol_refines_the_mesh(caplog):
    optics = cases.respond(silicon_on(8), "gamma", ktol=0.05)
    assert optics.gamma[0, 0, 0, 0] == pytest.approx(DENSE_GAMMA_XXXX, rel=0.05)
    assert optics.gamma[0, 0, 0, 0] / 3 + 2 * optics.gamma[0, 0, 1, 1] == pytest.approx(DENSE_GAMMA_111, rel=0.05)
    assert optics.ground.kmesh[0] > 8
    assert "not converged" not in caplog.text


def test_with_no_mesh_given_a_response_picks_one_that_is_good_enough():
    assert cases.respond(silicon_on(None)).alpha[0, 0] == pytest.approx(DENSE_ALPHA, rel=0.01)


@pytest.mark.parametrize("size", [4, 5, 8])
def test_a_gap_that_closes_between_mesh_points_is_refused(size):
    ground = run_scf(graphene(), xc="lda", basis="gth-szv", kmesh=(size, size, 1), precision=1e-4)
    assert ground.gap > 0.03
    with pytest.raises(InputError, match="closes between the points"):
        cases.respond(ground)


def test_a_dirac_point_away_from_any_special_point_is_found():
    sheet = graphene()
    sheet.set_cell(sheet.cell @ np.diag([1.07, 1, 1]), scale_atoms=True)
    with pytest.raises(InputError, match="semimetal"):
        cases.respond(run_scf(sheet, xc="lda", basis="gth-szv", kmesh=(4, 4, 1), precision=1e-4))


def test_a_metal_is_refused():
    with pytest.raises(InputError, match="metal"):
        cases.respond(run_scf(Atoms("Si", cell=[2.5] * 3, pbc=True), xc="lda", basis="gth-szv", kmesh=(4, 4, 4)))


def test_orientational_averages_equal_an_average_over_rotations():
    optics = cases.respond(run_scf(cases.bent_ammonia(), xc="hf", basis="sto-3g"), "gamma")
    # The icosahedral group averages ranks up to 5 exactly; the sixth needs a sample.
    z = Rotation.create_group("I").as_matrix()[:, 2]
    assert optics.averages["gamma_mean"] == pytest.approx(np.einsum("abcd,na,nb,nc,nd", optics.gamma, z, z, z, z) / 60)
    x, _, z = Rotation.random(200_000, random_state=0).as_matrix().swapaxes(0, 1)
    squares = [np.einsum("abc,na,nb,nc->n", optics.beta, first, z, z) ** 2 for first in (x, z)]
    assert optics.averages["beta_hrs"] == pytest.approx(np.sqrt(np.mean(sum(squares))), rel=5e-3)
