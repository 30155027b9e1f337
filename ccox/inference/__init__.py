"""Variances, tests, residuals and predictions for a fitted problem."""
