"""Survival described without a model."""
