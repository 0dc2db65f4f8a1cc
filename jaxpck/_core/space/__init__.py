"""The geometry axis: from coordinates and shapes to points and lags."""
