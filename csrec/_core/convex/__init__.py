"""The steps of the convex solvers."""
