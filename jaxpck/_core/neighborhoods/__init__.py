"""Moving neighbourhoods: which rows of the data predict each target."""
