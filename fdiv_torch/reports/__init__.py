"""What a run on a log tells its reader: one sentence, a page and a picture."""
