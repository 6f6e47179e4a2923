"""A regression test of the default solver, on the 42 systems of the benchmark and on the hard cases."""

import json

import baseline
import pytest


def faults(cycles, energy, usual_cycles, usual_energy):
    found = [f"ends {energy - usual_energy:.1e} Ha higher"] * (energy > usual_energy + 1e-6)
    return found + [f"takes {cycles} cycles for {usual_cycles}"] * (cycles >= 1.25 * usual_cycles)


@pytest.mark.slow
@pytest.mark.parametrize("case", baseline.CASES, ids=lambda case: case.name)
def test_a_case_converges_as_low_and_as_fast_as_it_did(case):
    assert not faults(*baseline.measured(case), *json.loads(baseline.FILE.read_text())[case.name])


def test_a_higher_state_or_a_quarter_more_cycles_is_a_fault():
    assert not faults(9, -1.1, 8, -1.0)
    assert faults(10, -1.0, 8, -1.0) and faults(8, -0.99999, 8, -1.0)
