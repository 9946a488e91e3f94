"""Helpers of the mathematics. Private."""
