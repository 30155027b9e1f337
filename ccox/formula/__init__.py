"""A formula and a table become a checked design, and new data follow the same recipe."""
