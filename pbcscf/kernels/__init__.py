"""Loops that numba compiles. They know no physics, and other layers reach them only through `calling`."""
