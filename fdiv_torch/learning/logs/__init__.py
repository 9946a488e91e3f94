"""Learning from a fixed log: the parts of `OfflineLearner`."""
