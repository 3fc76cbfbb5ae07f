"""Convex solvers: penalties and duality, the methods, then one problem a file."""
