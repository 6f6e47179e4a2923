"""The systems of the convergence benchmark. Small bases and meshes keep it short; they are not for production."""

from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms
from hard_cases import BUILDERS

import pbcscf

STRUCTURES = Path(__file__).resolve().parents[2] / "structures" / "benchmark"
PRECISION = 1e-4
"""Of the grids. It does not change how the cycles converge."""
SZV, DZVP, POB, MINIMAL = "SZV-MOLOPT-SR-GTH", "DZVP-MOLOPT-SR-GTH", "pob-dzvp-rev2", "sto-3g"
SOFT_MG = {"Mg": SZV + "-q2", "default": SZV}


class Case(NamedTuple):
    name: str
    xc: str
    basis: str | dict[str, str]
    kmesh: tuple[int, int, int] | None
    with_response: bool = True
    suffix: str = ""
    smearing: tuple[str, float] | None = None

    @property
    def atoms(self) -> Atoms:
        return (
            BUILDERS[self.name]() if self.name in BUILDERS else pbcscf.read_structure(STRUCTURES / f"{self.name}.xyz")
        )

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("xc", "basis", "kmesh", "smearing")} | {"precision": PRECISION}

    @property
    def file(self) -> str:
        return f"{self.name}{self.suffix}.json"


GROUPS = {
    "covalent": [
        Case("diamond", "b3lyp", MINIMAL, (3, 3, 3)),
        Case("Si", "lda", "gth-dzvp", (6, 6, 6)),
        Case("SiC", "pbe", DZVP, (4, 4, 4)),
        Case("BN", "pbe0", MINIMAL, (3, 3, 3)),
        Case("AlP", "hse06", SZV, (3, 3, 3)),
        Case("AlN", "lda", DZVP, (3, 3, 2)),
    ],
    "ionic": [
        Case("LiH", "hf", POB, (4, 4, 4)),
        Case("LiF", "hf", MINIMAL, (3, 3, 3)),
        Case("NaCl", "lda", POB, (4, 4, 4)),
        Case("MgO", "pbe", POB, (4, 4, 4)),
        Case("CaF2", "lda", SZV, (3, 3, 3)),
        Case("NiO", "pbe", SZV, (3, 3, 3), False),
    ],
    "molecular": [
        Case("urea", "lda", SZV, (2, 2, 2)),
        Case("CO2", "lda", MINIMAL, (2, 2, 2)),
        Case("N2", "hf", MINIMAL, (2, 2, 2)),
        Case("ammonia", "lda", "gth-dzv", (2, 2, 2)),
        Case("HCN", "b3lyp", MINIMAL, (2, 2, 2)),
        Case("Cl2", "pbe", DZVP, (2, 2, 2)),
    ],
    "metals": [
        Case("Li", "pbe", POB, (8, 8, 8), False),
        Case("Al", "lda", DZVP, (8, 8, 8), False),
        Case("Cu", "pbe", DZVP, (8, 8, 8), False),
        Case("Fe", "pbe", DZVP, (8, 8, 8), False),
        Case("Ni", "lda", DZVP, (8, 8, 8), False),
        Case("Gd", "lda", SZV, (4, 4, 3), False),
    ],
    "surfaces": [
        Case("MoS2", "lda", SZV, (6, 6, 1)),
        Case("hBN", "hf", MINIMAL, (6, 6, 1)),
        Case("graphene", "lda", DZVP, (9, 9, 1), False),
        Case("Al111", "pbe", DZVP, (8, 8, 1), False),
        Case("diamond111", "lda", SZV, (6, 6, 1), False),
        Case("MgO100", "lda", POB, (4, 4, 1)),
    ],
    "polymers": [
        Case("polyethylene", "lda", "gth-szv", (6, 1, 1)),
        Case("polyacetylene", "hf", MINIMAL, (12, 1, 1)),
        Case("Se-helix", "pbe", DZVP, (6, 1, 1)),
        Case("HF-chain", "pbe0", MINIMAL, (4, 1, 1)),
        Case("C-nanotube", "lda", "gth-szv", (1, 1, 12), False),
        Case("BN-nanotube", "lda", "gth-szv", (1, 1, 6), False),
    ],
    "frameworks": [
        Case("sodalite", "lda", SZV, (2, 2, 2), False),
        Case("ZnCN2", "lda", SZV, (2, 2, 2), False),
        Case("ScF3", "lda", SZV, (3, 3, 3)),
        Case("Ag-MgO", "lda", SOFT_MG, (6, 6, 1), False),
        Case("Pd-MgO", "lda", SOFT_MG, (6, 6, 1), False),
        Case("Al-MgO", "lda", SOFT_MG, (6, 6, 1), False),
    ],
}
PRODUCTION = [
    case._replace(
        basis=SOFT_MG | {"default": DZVP} if case.basis is SOFT_MG else DZVP, with_response=False, suffix="-dzvp"
    )
    for group, cases in GROUPS.items()
    for case in cases
    if group != "frameworks"  # they would double the time
    and case.xc in ("lda", "pbe")
    and case.basis not in (DZVP, POB, "gth-dzvp")
]
HARD = [
    Case("Co111", "pbe", DZVP, (6, 6, 1), False),
    Case("Fe100", "lda", SZV, (4, 4, 1), False),
    Case("Cr100", "lda", SZV, (4, 4, 1), False),
    Case("Rh100-cold", "lda", SZV, (4, 4, 1), False, smearing=("marzari-vanderbilt", 0.2)),
    Case("Al-cleaved", "lda", "gth-szv", (4, 4, 1), False, smearing=("gaussian", 0.2)),
    Case("AlN-polar", "lda", "gth-szv", (3, 3, 1), False),
    Case("ribbon", "lda", "gth-szv", (1, 1, 12), False),
    Case("Fe-ladder", "lda", SZV, (6, 1, 1), False),
    Case("CoO", "lda", SZV, (3, 3, 3), False),
    Case("SmS", "lda", SZV, (3, 3, 3), False),
    Case("Fe-atom", "pbe", DZVP, None, False),
    Case("NiO-molecule", "pbe", DZVP, None, False),
]
