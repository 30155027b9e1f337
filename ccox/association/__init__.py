"""How a surrogate goes with the outcome: across patients, and across trials."""
