"""The censored covariate: its curves, their tails, and expectations over them."""
