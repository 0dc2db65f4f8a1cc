"""Families: the distribution of an observation given its latent value. Start at `family`."""
