"""The public functions. Each turns its arguments into the working objects, and their result into a public one."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ase import Atoms

from pbcscf.errors import ConvergenceError, InputError
from pbcscf.formats.build_system import build_system
from pbcscf.formats.hints import warn_of_likely_mistakes, warn_of_near_symmetry
from pbcscf.ground.checkpoint import for_its_checkpoint
from pbcscf.ground.solution import Solution
from pbcscf.results.counterpoise import Counterpoise
from pbcscf.results.excitations import Excitations, as_excitations
from pbcscf.results.ground_state import GroundState, as_ground_state, solution_of
from pbcscf.results.response import Response, as_response, with_clamped_nuclei
from pbcscf.results.spectrum import Spectrum, as_spectrum
from pbcscf.results.vibrations import Vibrations, as_vibrations
from pbcscf.runtime.log import logged_warnings_as_warnings
from pbcscf.runtime.threads import blas_threads
from pbcscf.runtime.warnings import carry, collecting
from pbcscf.system.settings import ResponseSettings, Settings
from pbcscf.workflows.born_charges import respond_with_nuclei
from pbcscf.workflows.counterpoise import counterpoise_energies
from pbcscf.workflows.excitations import excite
from pbcscf.workflows.field_response import Tensors
from pbcscf.workflows.ground_errors import ground_errors
from pbcscf.workflows.ground_state import solve_ground_state
from pbcscf.workflows.spectrum import spectra
from pbcscf.workflows.vibrations import field_part, vibrate


@contextmanager
def calculating(given: GroundState | None = None) -> Iterator[None]:
    """Sets up the threads and the warnings, and makes the last state that an error carries a public result."""
    with blas_threads(1), logged_warnings_as_warnings(), collecting():
        carry(getattr(given, "warnings", ()))
        try:
            yield
        except (ConvergenceError, InputError) as error:
            if isinstance(error.state, Solution):
                error.state = as_ground_state(error.state)
            elif isinstance(error.state, Tensors):
                error.state = as_response(error.state, given)
            raise


def run_scf(atoms: Atoms, **options: Any) -> GroundState:
    """The Hartree-Fock or Kohn-Sham ground state of a crystal, slab, chain or molecule; `atoms.pbc` says which.

    The options are those of the command line, with underscores, such as
    ``run_scf(atoms, xc="lda", basis="gth-dzvp", kmesh=(8, 8, 8))``.
    Raises InputError for input that is wrong or not supported, and ConvergenceError if the cycles run out.
    """
    with calculating():
        warn_of_likely_mistakes(system := build_system(atoms, for_its_checkpoint(Settings.from_keywords(options))))
        ground_errors(solution := solve_ground_state(system))  # all ranks share the work now
        return as_ground_state(solution)


def run_response(ground: GroundState, upto: str = "alpha", **options: Any) -> Response:
    """The polarizability α, and the hyperpolarizabilities up to "beta" or "gamma", of a ground state.

    What the ground state was not given, a k mesh or a basis, is refined until the tensors are converged; ktol refines
    any mesh. `Response.ground` is the state finally used. `omega` (eV) or `wavelength` (nm) adds the tensors at those
    frequencies; with a `broadening` α and β are complex. `scissor` or `target_gap`, in eV, raises the empty levels.
    `born` adds the Born charges, and `raman` ∂α/∂u too. `analyse` adds the shares of α and β by atom, shell and band.
    The other options are no_basis_error, response_solver and response_tolerance.
    Raises InputError for a metal, and ConvergenceError if the cycles run out.
    """
    with calculating(ground):
        warn_of_near_symmetry((solution := solution_of(ground)).given)
        return with_clamped_nuclei(respond_with_nuclei(solution, {"upto": upto, **options}), ground)


def run_excitations(
    ground: GroundState,
    count: int = 5,
    no_basis_error: bool = False,
    *,
    scissor: float = 0.0,
    target_gap: float | None = None,
) -> Excitations:
    """The lowest `count` excitations of a ground state, with their oscillator strengths.

    If no basis was named, it is completed until the energies are converged, and `Excitations.ground` is that state.
    `scissor` or `target_gap`, in eV, raises the empty levels.
    Raises InputError for a metal or an unstable state, and ConvergenceError if the cycles run out.
    """
    settings = ResponseSettings(no_basis_error=no_basis_error, scissor=scissor, target_gap=target_gap)
    with calculating(ground):
        return as_excitations(excite(solution_of(ground), count, settings), ground)


def run_vibrations(ground: GroundState, raman: bool = False, **options: Any) -> Vibrations:
    """The modes at Γ with their labels, the Born charges, infrared intensities, LO modes and ε₀.

    `raman` adds the Raman tensors and the electro-optic tensor. The other options are those of run_response, which
    chooses the basis and the mesh. With a `wavelength`, the indices and the phase matching hold the modes' part.
    A metal gets its frequencies alone. Raises ConvergenceError if the cycles run out.
    """
    with calculating(ground):
        warn_of_near_symmetry((solution := solution_of(ground)).given)
        return as_vibrations(vibrate(solution, field_part(solution, {"raman": raman, **options})), ground)


def run_spectrum(ground: GroundState, upto: str = "alpha", **options: Any) -> Spectrum:
    """ε(ω) across the gap of a crystal, slab or chain; with "beta" also the complex χ⁽²⁾(ω) and the shift current.

    `omega` (eV) or `wavelength` (nm) gives the frequencies, by default 0 to 10 eV. The static response chooses the
    basis, and the spectrum converges its own k mesh. The transitions are independent unless `local_fields` is set.
    A metal gets ε(ω) with its Drude term. The other options are those of run_response, without born and raman.
    Raises InputError for a molecule, and ConvergenceError if the cycles run out.
    """
    with calculating(ground):
        warn_of_near_symmetry((solution := solution_of(ground)).given)
        return as_spectrum(spectra(solution, {"upto": upto, **options}), ground)


def run_counterpoise(
    atoms: Atoms, fragment: Sequence[int], *, parts: Sequence[Mapping[str, Any]] = ({}, {}), **options: Any
) -> Counterpoise:
    """The interaction of the atoms in `fragment`, counted from 0, with the others, and its superposition error.

    It takes five SCFs, with the options of run_scf. `parts` holds what the fragment and the other atoms have of their
    own, such as ``({"charge": 1}, {"charge": -1})``.
    """
    with calculating():
        found = counterpoise_energies(atoms, fragment, Settings.from_keywords(options), parts)
        return Counterpoise(as_ground_state(found.whole), found.alone, found.with_ghosts)
