"""Coupled-perturbed HF and KS (DFPT): the equations and formulas of the response, on one mesh and in one basis."""
