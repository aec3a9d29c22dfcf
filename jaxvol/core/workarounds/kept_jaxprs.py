"""JAX 0.12 never frees a function that was compiled with `keep_unused=True`.

Its cache of dead-code elimination refers weakly to each jaxpr, but then stores that same jaxpr as the result. The jaxpr
keeps its lowering alive, and the lowering its executable.
"""

from jax._src.interpreters import pxla


def release_kept_jaxprs() -> None:
    """Empty that one cache, if this JAX has it. Unlike `jax.clear_caches`, it leaves users' functions compiled."""
    cache = getattr(pxla, "_dce_jaxpr", None)
    if clear := getattr(cache, "cache_clear", None):
        clear()
