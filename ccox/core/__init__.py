"""What every layer shares: array tools, checked options, the design, and the one runner."""
