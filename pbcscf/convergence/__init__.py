"""The errors that the k mesh, the basis and the range of exchange leave in a result, and their refinement."""
