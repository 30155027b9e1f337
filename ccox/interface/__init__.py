"""The parts from which the model and its results are put together."""
