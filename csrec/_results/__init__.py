"""What solvers return, and how it holds its signals."""
