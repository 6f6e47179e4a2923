"""The part of the density that is too sharp for the grid, held on the atoms."""
