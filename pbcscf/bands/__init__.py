"""k space: from lattice matrices to orthonormal blocks, levels and orbitals at any k point, and back."""
