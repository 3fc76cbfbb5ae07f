"""Products, factorisations and selection, which every family of solvers uses."""
