"""The updates of dictionary learning."""
