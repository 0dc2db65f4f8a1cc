"""From a data set to a fitted model: starting values, and the steps around the engine."""
