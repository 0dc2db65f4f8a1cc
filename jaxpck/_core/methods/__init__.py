"""The prediction back ends: kriging from all or the nearest values, and its link with a trend."""
