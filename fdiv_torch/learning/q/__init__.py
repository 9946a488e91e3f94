"""Fitting Q(s, a) to transitions from an older policy."""
