"""Effects that change over follow-up: period() and tt()."""
