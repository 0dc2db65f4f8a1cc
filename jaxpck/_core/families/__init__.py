"""Families: how an observation arises from its latent value."""
