"""Engines of stored matrices, dense and sparse."""
