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
  study = function() {
    set.seed(1)
    h <- as.matrix(dist(sites[c("x", "y")]))
    roots <- list(t(chol(exp(-h / 2))), t(chol(ifelse(h < 5, 1 - 1.5 * h / 5 + 0.5 * (h / 5)^3, 0))))
    kept <- 1:120
    one <- function() {
      risk <- exp(roots[[1]] %*% rnorm(400) %*% c(0.9, 0.4) + roots[[2]] %*% rnorm(400) %*% c(0.09, 0.6))
      n <- sample(500:2000, 400, replace = TRUE)
      shared <- pmin(0.6 * sqrt(risk[, 1] * risk[, 2]), risk[, 1], risk[, 2])
      y <- matrix(rpois(800, n * (risk - shared)), 400) + rpois(400, n * shared)
      frame <- spatial(cbind(sites[c("x", "y")], a = y[, 1] / n, b = y[, 2] / n))
      add <- function(g, id, a, rows) {
        weights <- n[rows] * sum(n[rows]) / sum(y[rows, a])
        gstat(g, id, as.formula(paste(id, "~ 1")), frame[rows, ], weights = weights, set = list(nocheck = 1))
      }
      g <- add(add(NULL, "a", 1, kept), "b", 2, 1:400)
      common <- gstat(gstat(NULL, "a", a ~ 1, frame[kept, ]), "b", b ~ 1, frame[kept, ])
      v <- variogram(common, cutoff = 8, width = 0.8)
      v <- rbind(v[v$id != "b", ], variogram(gstat(NULL, "b", b ~ 1, frame), cutoff = 8, width = 0.8))
      out <- predict(fit.lmc(v, g, model(1, 1)), frame[-kept, ], debug.level = 0)
      mean((out$a.pred - risk[-kept, 1])^2)
    }
    seconds <- system.time(mspe <- replicate(options$replicates, suppressWarnings(one())))[[3]]
    list(seconds = seconds / options$replicates, mspe = median(mspe, na.rm = TRUE))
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
