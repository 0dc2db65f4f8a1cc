"""Targets, what is predicted for them, and its scores."""
