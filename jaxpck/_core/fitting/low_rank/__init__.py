"""The rank and the start of a model whose variables share a few factors."""
