# R's side of bootstrap.py: its fitters called directly, warm-started, on all cores.
# Arguments: a CSV file, "cox", "weibull", "lognormal" or "interval", the replicates and the seed. Prints seconds, then the estimates.
library(survival)
arguments <- commandArgs(TRUE)
table <- as.matrix(read.csv(arguments[1], header = FALSE))
z <- table[, -(1:2), drop = FALSE]
n <- nrow(table)

if (arguments[2] == "cox") {
  y <- Surv(table[, 1], table[, 2])
  control <- coxph.control()
  refit <- function(i, init) {
    coxph.fit(z[i, , drop = FALSE], y[i], NULL, NULL, init, control, NULL, "breslow", NULL, resid = FALSE)$coefficients
  }
} else {
  x <- cbind(1, z)
  y <- cbind(log(table[, 1]), table[, 2])
  if (arguments[2] == "interval") y <- cbind(y[, 1] + log(0.8) * y[, 2], y[, 1] + log(1.3), 3 * y[, 2])
  law <- survreg.distributions[[if (arguments[2] == "lognormal") "gaussian" else "extreme"]]
  control <- survreg.control()
  refit <- function(i, init) {
    survreg.fit(x[i, , drop = FALSE], y[i, ], NULL, NULL, init, control, law)$coefficients
  }
}

run <- function(seed) {
  set.seed(seed)
  estimate <- refit(seq_len(n), NULL)
  replicates <- parallel::mclapply(seq_len(as.integer(arguments[3])),
                                   function(b) refit(sample.int(n, replace = TRUE), estimate),
                                   mc.cores = parallel::detectCores())
  apply(do.call(rbind, replicates), 2, sd)
}
elapsed <- system.time(run(as.integer(arguments[4])))[["elapsed"]]
cat(elapsed, sprintf("%.12g", refit(seq_len(n), NULL)))
