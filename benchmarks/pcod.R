# The yearly index of Pacific cod by mgcv, as CSV on the standard output; and glmmTMB's estimates.
# Usage: Rscript pcod.R FOLDER MODEL, where MODEL is "one", "shared" or "yearly".
suppressMessages({library(mgcv); library(glmmTMB)})
arguments <- commandArgs(TRUE)
tows <- read.csv(file.path(arguments[1], "pcod.csv"))
cells <- read.csv(file.path(arguments[1], "pcod_grid.csv"))
model <- arguments[2]
area <- 4  # square kilometres in a cell
if (model == "one") tows <- tows[tows$year == 2003, ]
years <- sort(unique(tows$year))
tows$period <- factor(tows$year)
depth <- "log(depth) + I(log(depth)^2)"
cat("year,plug_in,posterior_mean,log_error\n")

# The index at the estimates, its posterior mean, and the error of its log by the delta method.
terms <- switch(model,
  one = "s(X, Y, k = 60)",
  shared = "period + s(X, Y, k = 100)",
  yearly = "period + s(X, Y, k = 100) + s(X, Y, by = period, k = 25, id = 1)")
fit <- bam(as.formula(paste("density ~", depth, "+", terms)), tw(), tows, discrete = TRUE)
for (year in years) {
  design <- predict(fit, transform(cells, period = factor(year, years)), type = "lpmatrix")
  masses <- area * exp(drop(design %*% coef(fit)))
  slope <- drop(masses %*% design) / sum(masses)
  variances <- rowSums((design %*% vcov(fit)) * design)
  error <- sqrt(drop(slope %*% vcov(fit) %*% slope))
  cat(sprintf("%d,%.0f,%.0f,%.4f\n", year, sum(masses), sum(masses * exp(variances / 2)), error))
}

# glmmTMB has the same exponential field. It factorises a matrix of all the tows, so it takes one year.
if (model == "one") {
  tows$place <- numFactor(tows$X, tows$Y)
  tows$all <- factor(1)
  fit <- glmmTMB(as.formula(paste("density ~", depth, "+ exp(place + 0 | all)")), tows, tweedie())
  message(paste(capture.output(print(summary(fit$sdr, "fixed"))), collapse = "\n"))
}
