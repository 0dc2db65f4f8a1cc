"""Geometry: from coordinates and shapes to points, lags, grids and zones."""
