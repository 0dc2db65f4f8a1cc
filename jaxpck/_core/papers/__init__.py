"""The source papers' estimators: least squares, pseudo-likelihoods and maximum likelihood."""
