"""Total variation, and the prior on groups of patches."""
