"""Spectra that lie on no grid: missing time samples, and single tones."""
