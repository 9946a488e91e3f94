"""Gymnasium's spaces to tensors and back. Private."""
