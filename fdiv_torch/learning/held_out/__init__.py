"""The parts of learning from a log, in which held-out rows make every choice."""
