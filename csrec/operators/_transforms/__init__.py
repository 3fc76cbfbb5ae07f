"""Other fast transforms, and models of sampling hardware."""
