"""Fixed-point solvers on weighted (spin, k) blocks. They know no physics, and use NumPy and SciPy alone."""
