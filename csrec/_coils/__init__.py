"""Estimating the sensitivities of receiver coils from their own k-space."""
