"""Rolling studies."""
