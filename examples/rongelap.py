"""Radioactivity on Rongelap (Diggle et al. 1998): the four variogram estimators, and a fit.

    python examples/rongelap.py rongelap.csv

The file has the columns x_m, y_m, count and time_s; the R package geoRglm holds the data.
Writes rongelap.png.
"""

import sys

import pandas as pd
from matplotlib.figure import Figure

import jaxpck as pck

if len(sys.argv) != 2:
    sys.exit(__doc__)
table = pd.read_csv(sys.argv[1])
sites = table[["x_m", "y_m"]]
data = pck.Counts(sites, table["count"], table["time_s"])
east = table["x_m"] / 1000

fitted = pck.trend.fit(
    data, east, family="negative_binomial", likelihood="gaussian", exponentiated=True
)
print(fitted, fitted.cross_validate(), sep="\n")

figure = Figure(figsize=(12, 6.5), layout="constrained")
top, bottom = figure.subfigures(2, 1)
for ax, name in zip(
    top.subplots(1, 4, sharey=True),
    ["weighted", "unweighted", "regression", "christensen"],
    strict=True,
):
    pck.plot.variograms(
        pck.variogram(fitted.residual.data, 10, 1000, estimator=name), fitted.model, ax
    )
    ax.set_title(name)
prediction, (left, right) = fitted.predict(sites, covariates=east), bottom.subplots(1, 2)
pck.plot.risk(prediction, left)
pck.plot.exceedance(prediction, 10, right)
figure.savefig("rongelap.png")
