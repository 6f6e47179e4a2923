"""The kinetic energy, and the simplest example of a term."""

from functools import partial

from pbcscf.hamiltonian.gradient import two_centre_gradient
from pbcscf.hamiltonian.lattice.one_electron import two_centre_blocks
from pbcscf.hamiltonian.recipe import Part, Recipe, Setup
from pbcscf.hamiltonian.term import symmetric_operator


def _build(setup: Setup) -> Part:
    term = symmetric_operator("kinetic", setup.unique, two_centre_blocks("int1e_kin", setup.unique))
    return Part([term], partial(two_centre_gradient, "int1e_ipkin", setup.unique))


KINETIC = Recipe(lambda _: True, _build)
