"""Building the library's data from the joined files: sites, variables, covariates, support."""
