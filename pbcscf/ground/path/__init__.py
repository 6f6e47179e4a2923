"""The ground state along a relaxation, a trajectory or a scan."""
