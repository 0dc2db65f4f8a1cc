# The gstat side of the benchmarks. harness.py prepares the folder that it runs in.
suppressMessages({library(gstat); library(sp); library(jsonlite)})
options <- read_json("options.json")
sites <- read.table("sites.txt", col.names = c("x", "y", "a", "b", "n"), na.strings = "nan")
spatial <- function(frame) { coordinates(frame) <- ~x + y; frame }
model <- function(first, second) vgm(second, "Sph", 5, add.to = vgm(first, "Exp", 2))

cokriging <- function(variables = c("a", "b"), ...) {
  g <- NULL
  set <- list(nocheck = 1)  # sills of rank 1 fail gstat's check by rounding
  models <- list(a = model(0.81, 0.0081), b = model(0.16, 0.36))
  for (id in variables) {
    seen <- sites[!is.na(sites[[id]]), ]
    seen$z <- seen[[id]] / seen$n
    weights <- seen$n / (sum(seen[[id]]) / sum(seen$n))
    g <- gstat(g, id, z ~ 1, spatial(seen), model = models[[id]], weights = weights, set = set, ...)
  }
  if (length(variables) == 2) gstat(g, c("a", "b"), model = model(0.36, 0.054)) else g
}

tasks <- list(
  predict = function() {
    targets <- spatial(read.table("targets.txt", col.names = c("x", "y")))
    g <- cokriging(nmax = if (is.null(options$nmax)) Inf else options$nmax)
    seconds <- system.time(out <- predict(g, targets, debug.level = 0))[[3]]
    list(seconds = seconds, mean = out$a.pred, variance = out$a.var)
  },
  variogram = function() {
    g <- cokriging(unlist(options$variables))
    times <- replicate(3, system.time(v <<- variogram(g, cutoff = 50, width = 50 / 15))[[3]])
    list(seconds = median(times), pairs = v$np[v$id == "b"])
  }
)
result <- tasks[[commandArgs(TRUE)]]()
result$about <- paste0("gstat ", packageVersion("gstat"), " on ", basename(dirname(sessionInfo()$BLAS)))
write_json(result, "result.json", digits = NA, auto_unbox = TRUE)
