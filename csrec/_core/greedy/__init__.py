"""The steps of the greedy solvers."""
