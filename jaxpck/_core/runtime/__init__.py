"""How work is compiled, cut up and run."""
