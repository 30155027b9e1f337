"""Prentice's criteria for a surrogate endpoint."""
