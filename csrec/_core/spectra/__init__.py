"""Periodograms, fits of tones, and the posterior of a spectrum."""
