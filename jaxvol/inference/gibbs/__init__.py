"""Gibbs sweeps for SV, factor SV and Cholesky SV, and the blocks for many series that the last two share."""
