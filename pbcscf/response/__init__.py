"""Coupled-perturbed HF and KS: the response of a ground state to a static field."""
