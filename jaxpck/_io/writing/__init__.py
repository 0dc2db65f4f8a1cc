"""Writing predictions as rasters and as tables."""
