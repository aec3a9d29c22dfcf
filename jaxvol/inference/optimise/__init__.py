"""Maximising a likelihood: one flat `search`, the `curvature` that steers it, and the two ways of running it.

`single` runs one problem inside `jit`. `batched` steers many problems and their starts from the host.
"""
