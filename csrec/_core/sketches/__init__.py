"""The columns of a sketch."""
