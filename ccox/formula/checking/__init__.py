"""Check the data that a formula uses, and say what is wrong or doubtful."""
