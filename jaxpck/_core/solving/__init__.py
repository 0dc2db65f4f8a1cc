"""The one kriging system, and its evaluation at many targets."""
