"""The public `Operator`, and how operators combine."""
