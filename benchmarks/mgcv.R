# The mgcv side of the benchmarks. harness.py prepares the folder that it runs in.
suppressMessages({library(mgcv); library(jsonlite)})
options <- read_json("options.json")
sites <- read.table("sites.txt")
targets <- read.table("targets.txt")
names(sites) <- c("x", "y", "n", "e", "z", "g")[seq_along(sites)]
names(targets) <- c("x", "y", "z", "g")[seq_along(targets)]
targets$e <- 1
smooth <- sprintf("s(x, y, k = %d) %s", options$basis, options$terms)
binary <- options$family == "binomial"
model <- as.formula(paste(if (binary) "cbind(n, e - n) ~" else "n ~ offset(log(e)) +", smooth))
family <- if (binary) binomial() else if (options$family == "tweedie") tw() else nb()

seconds <- system.time(fitted <- if (nrow(sites) <= 1500) {
  gam(model, family, sites, method = "REML", control = list(nthreads = options$cores))
} else {
  bam(model, family, sites, discrete = TRUE, nthreads = options$cores)
})[[3]]
found <- predict(fitted, targets, se.fit = TRUE)
result <- list(seconds = seconds, mean = as.vector(found$fit), variance = as.vector(found$se.fit)^2)
write_json(result, "result.json", digits = NA, auto_unbox = TRUE)
