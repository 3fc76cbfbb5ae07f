"""Solvers whose penalty is on some transform of x, such as its gradient."""
