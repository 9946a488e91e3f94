"""Learning from a policy's own batches: an actor, a critic and their update."""
