"""Evaluate a formula's expressions on a table, and code them as columns."""
