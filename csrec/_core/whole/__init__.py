"""Whole solves: one kernel call takes a small problem from the caller's numbers to its status."""
