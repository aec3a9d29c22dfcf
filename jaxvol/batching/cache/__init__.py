"""Compiled programs on disk: `keys` says which program an entry is, `store` keeps it, and `entries` packs it."""
