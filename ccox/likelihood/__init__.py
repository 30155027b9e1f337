"""Risk sets, the partial likelihood and Newton's method, on arrays alone."""
