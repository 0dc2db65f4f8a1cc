# Writes the demo data from the R package spData. Run in this folder: Rscript extract.R
suppressMessages(library(sf))
data(nc.sids, package = "spData")
columns <- c("x", "y", "SID74", "BIR74", "SID79", "BIR79", "NWBIR74")
write.csv(cbind(county = rownames(nc.sids), nc.sids[columns]), "nc_sids.csv", row.names = FALSE, quote = FALSE)

# x and y are kilometres in UTM zone 18; the outline is projected to match.
counties <- st_read(system.file("shapes/sids.shp", package = "spData"), quiet = TRUE)
st_crs(counties) <- "+proj=longlat +ellps=clrk66"
state <- st_union(st_transform(counties, "+proj=utm +zone=18 +ellps=clrk66 +units=km"))
ring <- st_coordinates(st_cast(st_simplify(state, dTolerance = 1), "POLYGON"))
ring <- ring[ring[, "L1"] == 1, ]
outline <- data.frame(x = round(ring[, "X"], 1), y = round(ring[, "Y"], 1), part = ring[, "L2"])
write.csv(outline, "nc_outline.csv", row.names = FALSE, quote = FALSE)
