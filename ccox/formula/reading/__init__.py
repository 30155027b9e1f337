"""Read a formula's text. No data is involved."""
