"""The kriging system of a prediction, and its evaluation at many targets."""
