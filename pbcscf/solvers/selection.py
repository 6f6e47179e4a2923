"""From the name of a solver to its mixer."""

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.damping import DampedStart, Damping
from pbcscf.solvers.diis import Diis
from pbcscf.solvers.error_vectors import error_vector
from pbcscf.solvers.iteration import Mixer


def make_mixer(solver: str, error_name: str, kept: float, weights_k: Array, vectors_k: Array) -> Mixer:
    damping = Damping(kept)
    if solver == "damping":
        return damping
    diis = Diis(error_vector(error_name, weights_k, np.linalg.norm(vectors_k, axis=1)), weights_k, damping)
    return DampedStart(damping, diis, weights_k) if solver == "damping-diis" else diis
