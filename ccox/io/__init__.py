"""Files, data sets, and tables in other libraries' forms."""
