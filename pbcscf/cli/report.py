"""A ground state as text, with labelled axes and units."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.results.ground_state import GroundState, solution_of
from pbcscf.system.species import SHELL_NAMES

_MOST_ATOMS_LISTED = 40
"""The result file holds the charges of any number."""


def ground_report(ground: GroundState) -> str:
    outcome = "converged" if ground.converged else "NOT converged"
    lines = [f"Ground state: {outcome} after {ground.cycles} cycles"]
    lines += [f"  {name:26}{value:20.10f} Ha" for name, value in ground.energy_terms.items()]
    if ground.smearing:
        lines.append(f"  {'free energy':26}{ground.free_energy:20.10f} Ha")
    lines.append(f"  {'energy at zero smearing' if ground.smearing else 'total energy':26}{ground.energy:20.10f} Ha")
    lines.append(f"  {'electrons':26}{ground.electrons:20.10f}")
    if len(ground.eigenvalues) > 1:
        lines.append(f"  {'magnetic moment':26}{ground.magnetic_moment:20.10f} μB")
        moments = zip(ground.atoms.symbols, ground.magnetic_moments, strict=True)
        lines += [
            f"    {f'{symbol}{number} (Mulliken)':24}{moment:20.4f} μB"
            for number, (symbol, moment) in enumerate(moments, 1)
        ]
    if ground.spin_squared is not None:
        lines.append(f"  {'⟨S²⟩':26}{ground.spin_squared:20.6f}")
    lines += [f"  {f'{name} Hessian':26}{value:20.6f} Ha" for name, value in ground.stability.items()]
    if ground.gap == 0:
        lines.append(f"  {'Fermi level':26}{ground.fermi_level * EV_PER_HARTREE:20.4f} eV")
    elif ground.gap is not None:
        name = "gap on the k mesh" if ground.atoms.pbc.any() else "HOMO-LUMO gap"
        lines.append(f"  {name:26}{ground.gap * EV_PER_HARTREE:20.4f} eV")
        gaps = {"fundamental gap": ground.fundamental_gap, "direct gap": ground.direct_gap}
        lines += [
            f"  {name:26}{gap * EV_PER_HARTREE:19.3f}  eV"
            for name, gap in gaps.items()
            if gap is not None and ground.atoms.pbc.any()
        ]
    if ground.exact_exchange_share is not None:
        lines.append(f"  {'share of exact exchange':26}{ground.exact_exchange_share:20.4f}")
    if errors := ground.exchange_error:
        of_the_gap = f", and {errors['gap'] * EV_PER_HARTREE:.3f} eV in the gap" if "gap" in errors else ""
        lines.append(
            f"  The fit of exchange by cells leaves about {errors['energy']:.0e} Ha in the energy{of_the_gap}."
        )
    return "\n\n".join(["\n".join(lines), *_charge_tables(ground)])


def _charge_tables(ground: GroundState) -> Iterator[str]:
    populations = ground.mulliken_populations
    if len(populations) <= _MOST_ATOMS_LISTED:
        rows = np.column_stack([ground.mulliken_charges, populations])
        columns = ["charge", *SHELL_NAMES][: rows.shape[1]]
        if not solution_of(ground).given.level:  # they mean nothing in a completed basis
            yield table("Mulliken charges and populations / e", rows, columns, _labels(ground))
        projected: list[Any] = [ground.projected_charges, ground.projected_populations]
        if projected[0] is not None:
            if len(ground.eigenvalues) > 1:
                projected, columns = [*projected, ground.projected_moments], [*columns, "moment / μB"]
            title = "Charges and populations, projected on the free atoms' orbitals / e"
            yield table(title, np.column_stack(projected), columns, _labels(ground))
        if shells := ground.hubbard_occupations:
            counts = np.array([np.trace(n, axis1=1, axis2=2)[[0, -1]] for n in shells.values()])
            yield table(
                "Electrons in the shells with a U", counts, ("up", "down"), [_labels(ground)[a] for a in shells]
            )
    if ground.dipole_across is not None:
        yield table("Dipole across the periodic directions / a.u. a cell", ground.dipole_across[None], rows=" ")
    if ground.dipole is not None and (quadrupole := ground.quadrupole) is not None:
        yield table("Dipole / a.u.", ground.dipole[None], rows=" ")
        yield table("Traceless quadrupole about the origin / a.u.", quadrupole)


def _labels(ground: GroundState) -> list[str]:
    return [f"{symbol}{number}" for number, symbol in enumerate(solution_of(ground).given.structure.symbols, 1)]


def gradient_report(ground: GroundState, gradients: Mapping[str, Array]) -> str:
    parts = []
    if "forces" in gradients:
        parts.append(table("Forces / (eV/Å)", gradients["forces"], rows=_labels(ground)))
    if "stress" in gradients:
        parts.append(
            table(
                "Stress / (eV/Å³); positive if the cell wants to shrink",
                gradients["stress"][[[0, 5, 4], [5, 1, 3], [4, 3, 2]]],
            )
        )
    return "\n\n".join(parts)


def table(title: str, matrix: Array, columns: Sequence[str] = "xyz", rows: Sequence[str] = "xyz") -> str:
    width = max(map(len, rows))
    lines = [title, " " * (2 + width) + "".join(f"{name:>15}" for name in columns)]
    for label, row in zip(rows, np.round(matrix, 6) + 0.0, strict=True):
        lines.append(f"  {label:{width}}" + "".join(f"{value:15.6f}" for value in row))
    return "\n".join(lines)
