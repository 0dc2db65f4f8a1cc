"""The observation and mean axes: rows, their noise, and their covariates."""
