"""Greedy solvers: the shared steps and halting rules, then one algorithm a file."""
