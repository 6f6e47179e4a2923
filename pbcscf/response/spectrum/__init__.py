"""Spectra across the gap, as sums over the transitions between bands."""
