"""Joining several files by key, and reducing strata and diseases to one row for each area."""
