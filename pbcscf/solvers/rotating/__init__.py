"""The SCF solvers that rotate filled orbitals into empty ones, and so need integer occupations."""
