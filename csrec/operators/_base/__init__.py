"""What an engine is, and the linear algebra that works on any engine."""
