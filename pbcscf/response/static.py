"""The static α, β and γ on one k mesh, from first- and second-order CPKS by the 2n+1 rule, in atomic units.

With E(F) = Σ E_n Fⁿ, α = −2 E₂, β = −6 E₃ and γ = −24 E₄.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from pbcscf._types import Array
from pbcscf.bands.frame import Frame, Frames
from pbcscf.ground.checkpoint import Checkpointer
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.hamiltonian import ResponseKernel
from pbcscf.response.band_terms import alpha_term, beta_term
from pbcscf.response.field import FieldCoupling, frames_with_sources, squared_density, squared_energy
from pbcscf.response.sternheimer import Order, SternheimerEquation, lattice_trace, solve_sternheimer, unpack_both
from pbcscf.solvers.stopping import Cycle
from pbcscf.system.kpoints.irreducible import KPoints
from pbcscf.system.settings import ResponseSettings
from pbcscf.system.tensors import symmetrise, unpack_pairs


@dataclass(eq=False)
class StaticResponse:
    """The static response of the working cell in atomic units, filled order by order."""

    ground: Solution
    kernel: ResponseKernel
    kpoints: KPoints
    frames: Frames | None
    """Kept only for γ at a frequency."""
    densities: list[Array] = field(default_factory=list)
    """The density matrix of each order, summed over the irreducible k points."""
    tensors: dict[str, Array] = field(default_factory=dict)
    focks: list[Array] = field(default_factory=list)
    """F1 [a, s, x] and F2 [d, s, x]."""
    histories: list[tuple[Cycle, ...]] = field(default_factory=list)
    truncation_errors: dict[str, Array] = field(default_factory=dict)
    """What the range of exact exchange may leave out of α and γ."""
    band_sums: dict[str, Array] = field(default_factory=dict)
    """The band terms of α and β, kept since an estimate of the mesh error would take them again."""
    grid_errors: dict[str, float] = field(default_factory=dict)
    """The norms of what the functional's grid may leave in β and γ."""
    converged: bool = True

    def store(self, name: str, tensor: Array) -> None:
        """Sums over irreducible k points become sums over the mesh when the tensor is averaged over the group."""
        self.tensors[name] = symmetrise(tensor, self.ground.system.point_group)

    def solve(self, equation: SternheimerEquation, settings: ResponseSettings) -> Order:
        starts = self.ground.response_focks
        snapshot = self.ground.snapshot() if self.ground.settings.checkpoint else None
        with Checkpointer(self.ground.system) as checkpointer:

            def keep(fock_csx: Array) -> None:
                if snapshot:
                    checkpointer.offer(
                        replace(snapshot, response_focks=(*self.focks, fock_csx, *starts[equation.rank :]))
                    )

            start = starts[equation.rank - 1] if len(starts) >= equation.rank else equation.fixed_fock_csx
            solution, history, self.converged = solve_sternheimer(equation, self.ground, settings, start, keep)
        self.focks.append(solution.fock_csx)
        self.densities.append(solution.density_csx)
        self.histories.append(history)
        return solution


def _second_sources(ground: Solution, frames: Frames, fock_asx: Array) -> Iterator[tuple[Array, ...]]:
    total_asx = ground.hamiltonian.with_position(fock_asx)

    def of_frame(frame: Frame) -> tuple[Array, Array]:
        return FieldCoupling(ground, frame).second_source(total_asx[:, frame.spin])

    return zip(*frames.map(of_frame, "second-order source"), strict=True)


def solve_static(ground: Solution, settings: ResponseSettings, kpoints: KPoints | None = None) -> StaticResponse:
    """On these k points, or else on the ground state's."""
    kernel, kpoints = ground.hamiltonian.linearise(ground.density_sx), kpoints or ground.system.kpoints
    frames, sources = frames_with_sources(ground, kpoints)
    result = StaticResponse(ground, kernel, kpoints, frames if settings.omega and settings.upto == "gamma" else None)
    first = result.solve(SternheimerEquation(1, kernel, frames, sources), settings)
    result.store("alpha", -2 * first.energy_cc)
    result.truncation_errors["alpha"] = -2 * kernel.truncation_error(first.density_csx, first.fock_csx, 1)
    result.store("alpha_uncoupled", frames.sum(lambda frame, r0: alpha_term(frame, r0 / frame.excitations), sources))
    if settings.upto == "alpha" or not result.converged:
        return result

    blocks, second_sources = _second_sources(ground, frames, first.fock_csx)
    result.band_sums = {"alpha": frames.sum(alpha_term, blocks), "beta": frames.sum(beta_term, blocks, second_sources)}
    result.store("beta", result.band_sums["beta"] - 2 * unpack_pairs(kernel.cubic(first.density_csx)))
    result.grid_errors = dict(zip(("beta", "gamma"), kernel.noise(first.density_csx).tolist(), strict=True))
    if settings.upto == "beta" and not settings.raman:
        return result

    xc_source = kernel.quadratic(first.density_csx)
    squared = frames.density(lambda i: squared_density(frames[i], blocks[i]))
    fixed_energy = frames.sum(squared_energy, blocks, phase="second order")
    equation = SternheimerEquation(2, kernel, frames, second_sources, {1: squared}, xc_source, fixed_energy)
    second = result.solve(equation, settings)
    if settings.upto == "beta":
        return result
    result.store("gamma", -24 * unpack_both(second.energy_cc) - kernel.quartic([first.density_csx] * 4))
    truncated = kernel.truncation_error(second.density_csx, second.fock_csx, 2)
    result.truncation_errors["gamma"] = -24 * unpack_both(truncated)
    # β = −2 Tr(R0 [P0, P2]) − Tr(R1 [P0, P1]) checks the second order against the first.
    mixed = frames.trace(second.blocks, sources)
    of_the_second = unpack_pairs(2 * lattice_trace(squared, first.fock_csx) - 4 * mixed)
    result.store("beta_second_order", of_the_second + result.band_sums["beta"] / 3)
    return result
