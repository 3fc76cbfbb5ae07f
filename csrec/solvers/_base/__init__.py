"""What every solver shares: the prepared problem, the driver and least squares."""
