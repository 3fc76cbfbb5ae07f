"""Operators that run on FFTs."""
