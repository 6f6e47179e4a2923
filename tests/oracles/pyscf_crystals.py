"""Makes the PySCF values that the tests hold for crystals. Each takes minutes. Usage: pyscf_crystals.py CASE XC [RATIO]

RATIO is that of the even-tempered auxiliary basis, for a case with no GTH potential. Exact exchange gets the
truncated kernel of docs/theory/exchange.md, written here again with no code from pbcscf.
"""

import sys
from pathlib import Path

import numpy as np
from ase.build import bulk
from pyscf import df, gto
from pyscf.pbc import dft, scf, tools
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc.df import ft_ao
from scipy.special import erfc

CARBON = {"C": gto.basis.parse((Path(__file__).parent / "diamond-carbon.nw").read_text())}
MOLOPT = {"basis": "DZVP-MOLOPT-SR-GTH", "pseudo": "gth-pbe"}
CASES = {
    "diamond-gth": (bulk("C", a=3.567), {"basis": "gth-dzvp", "pseudo": "gth-pbe", "ke_cutoff": 300}),
    "MgO-gth": (bulk("MgO", "rocksalt", a=4.21), MOLOPT | {"ke_cutoff": 1300}),
    "Si-gth": (bulk("Si", a=5.43), MOLOPT | {"ke_cutoff": 40}),
    "Si-gth-fine": (bulk("Si", a=5.43), {"basis": "gth-dzvp", "pseudo": "gth-pbe", "ke_cutoff": 200}),
    "LiH": (bulk("LiH", "rocksalt", a=4.084), {"basis": "pob-dzvp-rev2"}),
    "diamond": (bulk("C", a=3.5448112), {"basis": CARBON}),
    "NaCl-ecp": (
        bulk("NaCl", "rocksalt", a=5.64),
        {"basis": {"Na": "sto-3g", "Cl": "lanl2dz"}, "ecp": {"Cl": "lanl2dz"}},
    ),
}
MESH = [2, 2, 2]


def truncated_kernel(cell, lengths, omega):
    """The transform of erfc(ωr)/r · erfc((r − R)/σ)/2."""
    radius = (3 * cell.vol * np.prod(MESH) / (4 * np.pi)) ** (1 / 3)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    r, weights = (nodes + 1) * radius, weights * radius
    radial = 4 * np.pi * weights * r * erfc(omega * r) * erfc((r - radius) / min(radius / 8, 2)) / 2
    distinct, places = np.unique(lengths.round(10), return_inverse=True)
    return (np.sinc(np.outer(distinct, r) / np.pi) @ radial)[places]


def truncate_plane_wave_exchange(cell, peer):
    plain_kernel, plain_jk = tools.get_coulG, peer.get_jk

    def get_jk(cell=cell, dm=None, hermi=1, kpts=None, kpts_band=None, with_j=True, with_k=True, omega=None, **_):
        coulomb = plain_jk(cell, dm, hermi, kpts, kpts_band, True, False)[0] if with_j else None

        def kernel(cell, k=None, exx=None, mf=None, mesh=None, *_, **__):
            return truncated_kernel(cell, np.linalg.norm(cell.get_Gv(mesh) + k, axis=1), abs(omega or 0))

        tools.get_coulG = kernel
        exchange = plain_jk(cell, dm, hermi, kpts, kpts_band, False, True)[1] if with_k else None
        tools.get_coulG = plain_kernel
        return coulomb, exchange

    peer.get_jk = get_jk


def truncate_fitted_exchange(cell, peer):
    """The truncated kernel differs from 1/r only at small G, so the difference is summed in plane waves."""
    kpts, plain_jk, cutoff = peer.kpts, peer.get_jk, 68 / (3 * cell.vol * np.prod(MESH) / (4 * np.pi)) ** (1 / 3)
    waves = cell.get_Gv(cell.cutoff_to_mesh(cutoff**2 / 2) + 2)
    corrections = {}
    for i, j in np.ndindex(len(kpts), len(kpts)):
        lengths = np.linalg.norm(waves + kpts[j] - kpts[i], axis=1)
        near, lengths = waves[lengths < cutoff], lengths[lengths < cutoff]
        change = truncated_kernel(cell, lengths, 0) - 4 * np.pi / np.where(lengths > 1e-8, lengths, np.inf) ** 2
        corrections[i, j] = change / cell.vol / len(kpts), ft_ao.ft_aopair(cell, near, kpti_kptj=kpts[[i, j]])

    def get_jk(cell=cell, dm=None, *arguments, **keywords):
        coulomb, exchange = plain_jk(cell, dm, *arguments, **keywords)
        if exchange is not None:
            exchange = exchange.astype(complex)
            for (i, j), (change, products) in corrections.items():
                exchange[i] += np.tensordot(change[:, None, None] * products @ dm[j], products.conj(), ((0, 2), (0, 2)))
        return coulomb, exchange

    peer.get_jk = get_jk


def main(case, xc, ratio=None):
    atoms, options = CASES[case]
    cell = periodic_gto.M(
        atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
        a=atoms.cell[:],
        verbose=0,
        max_memory=8000,
        **options,
    )
    kpts = cell.make_kpts(MESH)
    peer = scf.KRHF(cell, kpts, exxdiv=None) if xc == "hf" else dft.KRKS(cell, kpts, xc=xc, exxdiv=None)
    has_exchange = xc not in ("pbe", "r2scan")
    if ratio:
        peer = peer.density_fit(auxbasis=df.addons.aug_etb(cell, beta=float(ratio)))
        if xc != "hf":
            peer.grids = dft.gen_grid.BeckeGrids(cell).set(level=6)
    elif case == "MgO-gth":
        peer = peer.multigrid_numint()
    if has_exchange:
        (truncate_fitted_exchange if ratio else truncate_plane_wave_exchange)(cell, peer)
    energy, filled = peer.kernel(), cell.nelectron // 2
    gap = min(levels[filled] for levels in peer.mo_energy) - max(levels[filled - 1] for levels in peer.mo_energy)
    print(case, xc, ratio or "", f"energy {energy:.8f} gap {gap:.7f}", "" if peer.converged else "NOT converged")


if __name__ == "__main__":
    main(*sys.argv[1:])
