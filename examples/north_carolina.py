"""Sudden infant deaths in North Carolina, with the share of non-white births as covariate.

Writes north_carolina.png. The share stands for social conditions that the data do not record.
"""

from importlib.resources import files

import pandas as pd
from matplotlib.figure import Figure

import jaxpck as pck

table = pd.read_csv(files("jaxpck") / "_cli" / "data" / "nc_sids.csv")
share = (table["NWBIR74"] / table["BIR74"]).rename("share")
data = pck.Counts(table[["x", "y"]], table["SID74"], table["BIR74"])

fitted = pck.trend.fit(data, share)
print(fitted)
methods = {"without": pck.fit(data), "with the covariate": fitted}
deviance = {name: float(m.cross_validate().scores["deviance"]) for name, m in methods.items()}
print("Leave-one-out deviance:", deviance)

figure = Figure(figsize=(12, 6.5), layout="constrained")
top, bottom = figure.subfigures(2, 1)
pck.plot.rates(fitted, ax=top.subplots(1, 2), per=1000, covariates=share)
pck.plot.pair_scatter(fitted.residual.data, [0, 50, 100, 200], ax=bottom.subplots(1, 3))
figure.savefig("north_carolina.png")
