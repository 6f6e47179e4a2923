"""The terms of the energy: density → energy, Fock matrix and response kernel."""
