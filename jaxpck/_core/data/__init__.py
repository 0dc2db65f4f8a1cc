"""Data sets: counts and measurements, their sites, their noise and their covariates."""
