"""The fit of a model to a data set: starting values, and the steps around the engine."""
