"""The full semiparametric likelihood of the outcome and the covariate together."""
