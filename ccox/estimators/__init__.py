"""Ways of treating a censored covariate: one module each, listed in `table`."""
