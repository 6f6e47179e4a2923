"""The self-consistent field: joins a Hamiltonian and a solver into a ground state."""
