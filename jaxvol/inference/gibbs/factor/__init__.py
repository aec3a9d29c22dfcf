"""The Gibbs sweep of factor SV, and its blocks."""
