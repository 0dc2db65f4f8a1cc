"""The kriging system and the maps of a model whose variables share a few factors."""
