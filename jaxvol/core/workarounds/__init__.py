"""Code that exists only because of how JAX or XLA behaves. Each module names the behaviour that needs it."""
