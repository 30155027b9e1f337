"""Simulation, power and resampling studies."""
