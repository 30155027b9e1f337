"""Progression and death as states: models that use only the past, and what they predict."""
