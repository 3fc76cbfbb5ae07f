"""Fourier, Hadamard and wavelet transforms, and filters."""
