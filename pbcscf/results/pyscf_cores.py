"""PySCF has no core correction, so the quadrature of an exported state is taught one."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyscf import lib

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.hamiltonian.xc.core_correction import core_samples
from pbcscf.system.species import Ion

_DECAY = 30.0  # the powers of e by which a core's density has fallen where it is left out


class _WithCores:
    """Adds the cores to every ground-state density that PySCF gives its functional."""

    ions: Mapping[str, Ion]

    def block_loop(
        self, model: Any, grids: Any, nao: Any = None, deriv: int = 0, *more: Any, **named: Any
    ) -> Iterator[Any]:
        for block in super().block_loop(model, grids, nao, deriv, *more, **named):  # type: ignore[misc]
            self._latest = model, deriv, (block[-1], grids.coords)
            yield block

    def eval_xc_eff(self, xc_code: str, rho: Array, *more: Any, **named: Any) -> list[Any]:
        rho, has_gradient = np.asarray(rho), self._xc_type(xc_code) != "LDA"  # type: ignore[attr-defined]
        model, deriv, places = self._latest
        points = next((each for each in places if len(each) == rho.shape[-1]), None)
        if points is None or deriv > has_gradient or self._xc_type(xc_code) == "MGGA":  # type: ignore[attr-defined]
            raise InputError(
                "PySCF's forces and meta-GGAs know nothing of a core correction. Take them from pbcscf, or run with "
                "pseudo gth-pbe, which has none."
            )
        by_spin = rho.reshape(-1, 1 + 3 * has_gradient, len(points))
        whole = by_spin + self._cores(model, points, by_spin.shape[1]) / len(by_spin)
        energy_p, *derivatives = super().eval_xc_eff(xc_code, whole.reshape(rho.shape), *more, **named)  # type: ignore[misc]
        # PySCF multiplies the energy of one electron by the density that it knows.
        known_p = by_spin[:, 0].sum(axis=0)
        return [energy_p * whole[:, 0].sum(axis=0) / np.where(known_p, known_p, np.inf), *derivatives]

    def _cores(self, model: Any, points: Array, variables: int) -> Array:
        total_vp = np.zeros((variables, len(points)))
        is_periodic = hasattr(model, "lattice_vectors")
        for atom, position in enumerate(model.atom_coords()):
            if ion := self.ions.get(model.atom_symbol(atom)):
                reach = np.sqrt(_DECAY / min(gaussian.exponent for gaussian in ion.core_gaussians))
                for image in position + (_steps(model, points - position, reach) if is_periodic else np.zeros((1, 3))):
                    near = np.flatnonzero(((points - image) ** 2).sum(axis=1) < reach**2)
                    total_vp[:, near] += core_samples(ion, points[near] - image, variables)
        return total_vp


def _steps(cell: Any, offsets: Array, reach: float) -> Array:
    """The lattice vectors that may lie within reach of any of these offsets."""
    lattice = cell.lattice_vectors()[: cell.dimension]
    fractions, margins = offsets @ (inverse := np.linalg.pinv(lattice)), reach * np.linalg.norm(inverse, axis=0)
    lows, highs = np.ceil(fractions.min(axis=0) - margins), np.floor(fractions.max(axis=0) + margins)
    return lib.cartesian_prod([np.arange(low, high + 1) for low, high in zip(lows, highs, strict=True)]) @ lattice


def add_cores(field: Any, ions: Mapping[str, Ion]) -> None:
    """To a Kohn-Sham object; `ions` are those with a core correction, by symbol."""
    quadrature = field._numint  # noqa: SLF001, as PySCF documents it
    lib.set_class(quadrature, (_WithCores, type(quadrature))).ions = ions
