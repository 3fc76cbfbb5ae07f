"""Compiled kernels. Each works on a block of signals, one a row, without the GIL."""
