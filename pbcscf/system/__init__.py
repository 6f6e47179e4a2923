"""The problem as the user states it: structure, basis, k mesh, symmetry and settings, with all input checks."""
