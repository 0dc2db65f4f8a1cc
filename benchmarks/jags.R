# One model of each family in JAGS. Reads data.json and writes draws.bin and result.json.
#
# JAGS has no CAR distribution. An intrinsic CAR is written as a normal term for each edge,
# with a correction of the power of its precision; its level then stands for the intercept,
# whose prior in the paper is all but flat. This is sparse, and suits one connected graph.
suppressMessages({library(rjags); library(jsonlite)})
given <- fromJSON("data.json")
n <- nrow(given$observed)
edges <- given$edges + 1
e <- nrow(edges)
W <- matrix(0, n, n); W[edges] <- 1; W <- W + t(W)

counts <- "for (i in 1:n) { for (j in 1:2) {
  y[i, j] ~ dpois(E[i, j] * risk[i, j]); risk[i, j] <- exp(eta[i, j]) } }"
pairs <- "for (k in 1:e) { zero[k] ~ dnorm(%1$s[a[k]] - %1$s[b[k]], %2$s) }"
models <- list(
  "2" = "
    for (i in 1:n) { eta[i, 1:2] ~ dmnorm(alpha, Omega) }
    for (j in 1:2) { alpha[j] ~ dnorm(0, 0.001) }
    Omega ~ dwish(R, 2)",
  # With a flat prior on eta, dmnorm on the edges has e - n + 1 powers of |Omega|^(1/2) too many.
  "4" = "
    for (i in 1:n) { eta[i, 1] ~ dnorm(0, 1e-6); eta[i, 2] ~ dnorm(0, 1e-6) }
    for (k in 1:e) {
      zero[k] ~ dnorm(eta[a[k], 1] - eta[b[k], 1], t1)
      nought[k] ~ dnorm(eta[a[k], 2] - eta[b[k], 2] - slope * (eta[a[k], 1] - eta[b[k], 1]), t2)
    }
    l1 ~ dunif(-10, 10); l2 ~ dunif(-10, 10); slope ~ dunif(-50, 50)
    t1 <- exp(l1); t2 <- exp(l2)
    wishart <- -(l1 + l2) / 2 - (t1 + (1 + slope^2) * t2) / 10 + l1 + 2 * l2
    none ~ dpois(1e5 - wishart + (e - n + 1) * (l1 + l2) / 2)",
  "5" = paste(sprintf(pairs, "raw", "pow(s, -2)"), "
    for (i in 1:n) {
      raw[i] ~ dnorm(0, 1e-6)
      for (j in 1:2) { eta[i, j] ~ dnorm(alpha[j] + load[j] * (raw[i] - level), pow(sigma[j], -2)) }
    }
    level <- mean(raw)
    for (j in 1:2) { alpha[j] ~ dnorm(0, 0.001); sigma[j] ~ dunif(0, 10) }
    s ~ dunif(0, 10); gamma ~ dnorm(0, 0.01) T(0, ); load[1] <- gamma; load[2] <- 1 / gamma
    none ~ dpois(1e5 - (e - n + 1) * log(s))"),
  "7" = "
    for (j in 1:2) {
      beta[j] ~ dnorm(0, 0.01); slope[j] ~ dnorm(0, 0.1); sigma[j] ~ dunif(0, 10)
      kappa[j] ~ dunif(0, 0.99)
      for (i in 1:n) { eta[i, j] ~ dnorm(0, 1e-6) }
      term[j] <- sum(log(1 - kappa[j] * lambda)) / 2 - n * log(sigma[j]) -
        inprod(x[, j], degree * x[, j] - kappa[j] * (W %*% x[, j])) / (2 * sigma[j]^2)
    }
    x[1:n, 2] <- eta[, 2] - beta[2]
    x[1:n, 1] <- eta[, 1] - beta[1] - slope[1] * x[, 2] - slope[2] * (W %*% x[, 2])
    none ~ dpois(1e5 - sum(term))"
)
text <- sprintf("model { %s\n%s }", counts, models[[as.character(given$model)]])
degree <- rowSums(W)
data <- list(
  y = given$observed, E = given$expected, n = n, e = e, a = edges[, 1], b = edges[, 2], W = W,
  zero = rep(0, e), nought = rep(0, e), none = 0, R = diag(2) / 5, degree = degree,
  lambda = if (given$model == 7) eigen(W / sqrt(outer(degree, degree)), TRUE)$values
)
data <- data[sapply(names(data), function(x) grepl(sprintf("\\b%s\\b", x), text))]
start <- log((replace(given$observed, is.na(given$observed), 1) + 1) / (given$expected + 1))
inits <- list(eta = start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = given$seed)
if (given$model == 5) inits <- c(inits, list(s = 0.5, gamma = 1, sigma = c(0.3, 0.3)))
seconds <- system.time({
  model <- jags.model(textConnection(text), data, inits, n.adapt = given$warmup, quiet = TRUE)
  draws <- jags.samples(model, "risk", given$draws, given$thin, progress.bar = "none")$risk
})[["elapsed"]]
writeBin(as.vector(draws), "draws.bin")
write_json(list(seconds = seconds, about = paste("JAGS", jags.version())), "result.json", auto_unbox = TRUE)
