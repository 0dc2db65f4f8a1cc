"""The fitted objects that users predict from, and the linear method's entry points."""
