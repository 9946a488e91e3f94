"""The settings of a run, and their files. Private."""
