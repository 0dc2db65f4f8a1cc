"""Calibrated estimates: restricted likelihood with weak priors, and their uncertainty."""
