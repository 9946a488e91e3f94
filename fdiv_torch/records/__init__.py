"""What a run keeps on disk. Private."""
