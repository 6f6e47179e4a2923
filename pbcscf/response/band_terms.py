"""What one frame adds to α, β and γ in given potentials, by the 2n+1 rule, in atomic units.

The solved response and the estimates of its errors both take these. A static field has shortcuts to the formulas of
third_order.py and fourth_order.py at ω = 0: the pairs of directions are symmetric, and only the occupied columns of
each matrix are needed. For AlN in a completed basis that makes β 1.7 times as fast, and γ 2.2 times.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.bands.frame import Frame
from pbcscf.response.field import FieldCoupling, squared_density, squared_energy
from pbcscf.response.fourth_order import PROCESSES, Mixing, joined, pairings_of
from pbcscf.response.sternheimer import unpack_both
from pbcscf.response.third_order import FirstOrder, Wave, band_term
from pbcscf.system.settings import ResponseSettings
from pbcscf.system.tensors import unpack_pairs

_NEAR_THE_EDGE = 0.97
"""Share of the gap on the mesh that 3ω may reach. Closer to the gap, one resonant term would rule the sum."""
SCAN = np.sqrt(np.linspace(0, 1, 13)) * 0.9
"""The frequencies of a dispersion curve, as shares of the absorption edge. They are even in ω², as its spline is."""
_NO_POTENTIAL = np.zeros((1, 0))


def alpha_term(frame: Frame, p1: Array) -> Array:
    """[a, b]: 2 Tr P1† (ε_v − ε_o) P1. With P1 from the potential A + F1, it sums to α − Tr(F1 P1)."""
    return 2 * frame.trace(p1, frame.excitations * p1)


def beta_term(frame: Frame, p1: Array, second_source: Array) -> Array:
    """[a, b, c]: −6 ⟨P1, M⟩ for the second-order source M = [G, P1] + i P1_k. With −∫ k_xc ρ1³ it makes β."""
    return -6 * unpack_pairs(frame.trace(second_source, p1))


def static_terms(coupling: FieldCoupling, upto: str, total_ax: Array, potentials: Sequence[Array]) -> dict[str, Array]:
    """The terms of α, β and γ by name, in the fixed potentials A + F1 (`total_ax`) and F2 (`potentials[1]`)."""
    frame = coupling.frame
    if upto == "alpha":
        return {"alpha": alpha_term(frame, coupling.first_source(total_ax) / frame.excitations)}
    p1, source = coupling.second_source(total_ax)
    terms = {"alpha": alpha_term(frame, p1), "beta": beta_term(frame, p1, source)}
    if upto == "gamma":
        source = source + frame.block(fock_dx := potentials[1][:, frame.spin])
        fourth = squared_energy(frame, p1) + frame.traces_with(fock_dx, squared_density(frame, p1))
        terms["gamma"] = -24 * unpack_both(fourth - frame.trace(source, source / frame.excitations))
    return terms


def frequencies_of(settings: ResponseSettings) -> Array:
    """The photon energies ω in Ha; ω + iη with a broadening η."""
    omega = np.array(settings.omega or ())
    return (omega + 1j * settings.broadening if settings.broadening else omega) / EV_PER_HARTREE


def band_betas(
    frame: Frame, first_order: Callable[[Wave], FirstOrder], static: Wave, single: Wave, double: Wave
) -> Array:
    """[2, a, b, c]: one frame's part of β(−2ω; ω, ω) and β(−ω; ω, 0)."""

    def at_k(single: Wave, double: Wave) -> Array:
        zero, up, down, twice_down = map(first_order, (static, single, single.reversed(), double.reversed()))
        return -np.array([band_term(frame, (twice_down, up, up)), band_term(frame, (down, up, zero))])

    if not np.iscomplexobj(single.frequency):
        return at_k(single, double).real
    return (at_k(single, double) + at_k(single.conjugated, double.conjugated).conj()) / 2


def nine_pairs(taylor_dsx: Array) -> Array:
    """[9, s, x]: the second derivative ∂²/∂E_a∂E_b, from the second Taylor coefficient as packed pairs."""
    return 2 * unpack_pairs(taylor_dsx).reshape(9, *taylor_dsx.shape[1:])


def dynamic_terms(
    coupling: FieldCoupling,
    settings: ResponseSettings,
    total_ax: Array,
    potentials: Sequence[Array],
    edge: float,
    is_complete: bool,
) -> dict[str, Array]:
    """The tensors [frequency, ...] in the static potentials, for an absorption `edge` in Ha.

    Unless they are to be complete, β and γ are taken at the highest frequency alone, which shows their errors.
    """
    frame, frequencies = coupling.frame, frequencies_of(settings)
    if not len(frequencies):
        return {}
    source = coupling.first_source(total_ax) * np.sqrt(frame.weights_k)[:, None, None]
    strengths, gaps = (source[:, None].conj() * source).real.reshape(9, -1), frame.excitations.ravel()

    def alphas(frequencies: Sequence[Array] | Array) -> Array:
        return np.reshape([strengths @ (2 * gaps / (gaps**2 - w**2)) for w in frequencies], (-1, 3, 3))

    sums = {"alpha_dynamic": alphas(frequencies)}
    if settings.upto == "alpha":
        return sums
    if is_complete:
        # A point between those of the mesh may have a narrower gap.
        sums["alpha_scan"] = alphas([np.minimum(share * edge, _NEAR_THE_EDGE * gaps) for share in SCAN])
        sums["alpha_harmonic"] = alphas(2 * frequencies)
    driving = coupling.driving(potentials[0][None, :, frame.spin])

    def first_order(wave: Wave) -> FirstOrder:
        return coupling.first_order(wave.frequency, driving)

    taken = frequencies if is_complete else frequencies[[frequencies.real.argmax()]]
    betas = [band_betas(frame, first_order, *(Wave(n * w, _NO_POTENTIAL) for n in range(3))) for w in taken]
    sums["beta_shg"], sums["beta_pockels"] = np.swapaxes(betas, 0, 1)
    if settings.upto != "gamma" or settings.broadening:
        return sums
    static_pcsx = nine_pairs(potentials[1])[None]

    def gammas(frequency: float, names: Sequence[str]) -> dict[str, Array]:
        mixing = Mixing(frame, first_order, {n: Wave(n * frequency, _NO_POTENTIAL) for n in range(4)})
        pairings = pairings_of(names)
        parts = mixing.energies(pairings, {inner: static_pcsx for inner, _ in pairings}, static_pcsx)
        return {name: -joined(name, dict(zip(pairings, parts, strict=True))) for name in names}

    if not is_complete:
        below = frequencies[3 * frequencies < _NEAR_THE_EDGE * edge].max(initial=0)
        both = gammas(taken[0], ["gamma_kerr"]) | gammas(below, ["gamma_thg"])
        return sums | {name: gamma[None] for name, gamma in both.items()}
    found = [gammas(w, [name for name, fields in PROCESSES.items() if -fields[0] * w < edge]) for w in frequencies]
    return sums | {name: np.array([each.get(name, np.zeros((3,) * 4)) for each in found]) for name in PROCESSES}
