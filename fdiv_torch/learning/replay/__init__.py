"""Learning from a buffer of older batches, through Q."""
