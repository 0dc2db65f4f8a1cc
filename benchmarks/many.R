# glmmTMB's Poisson model of many counts with shared factors, and a variance of each one's own.
# It has no spatial term. It reads counts.txt and options.json, and writes result.json.
suppressMessages(library(glmmTMB))
counts <- as.matrix(read.table("counts.txt"))
rank <- jsonlite::read_json("options.json")$rank
long <- data.frame(y = c(counts), site = factor(c(row(counts))), species = factor(c(col(counts))))
model <- as.formula(sprintf(
  "y ~ 0 + species + rr(species + 0 | site, d = %d) + diag(species + 0 | site)", rank))
# rr() runs on one core. In version 1.1.5, asking for more gives a wrong likelihood.
control <- glmmTMBControl(optCtrl = list(iter.max = 5000, eval.max = 5000))
seconds <- system.time(fit <- glmmTMB(model, long, poisson, control = control))[["elapsed"]]
likelihood <- -fit$fit$objective
jsonlite::write_json(list(
  seconds = seconds, log_likelihood = likelihood, aic = 2 * (length(fit$fit$par) - likelihood),
  intercepts = unname(fixef(fit)$cond), own = unname(diag(VarCorr(fit)$cond[[2]])),
  loadings = fit$obj$env$report(fit$fit$parfull)$fact_load[[1]]
), "result.json", auto_unbox = TRUE, digits = NA)
