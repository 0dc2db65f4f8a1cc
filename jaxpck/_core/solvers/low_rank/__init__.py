"""The solver for a model whose variables share a few factors."""
