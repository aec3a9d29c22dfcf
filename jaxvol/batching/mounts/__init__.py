"""Keeping a checkpoint on a mounted drive or bucket, where SQLite cannot work on the file itself."""
