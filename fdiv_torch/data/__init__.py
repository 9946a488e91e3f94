"""Logs, on disk or in memory, to checked transitions."""

__all__: list[str] = []
