# Prints the median seconds of three passes over the units, then each unit's log probability.
# Arguments: CSV files of the lower bounds, the upper bounds and the covariance, and the most points.
suppressMessages(library(mvtnorm))
arguments <- commandArgs(trailingOnly = TRUE)
tables <- lapply(arguments[1:3], function(path) unname(as.matrix(read.csv(path, header = FALSE))))
# Standardised beforehand, so that the timed calls need not do it.
scale <- sqrt(diag(tables[[3]]))
lower <- t(tables[[1]]) / scale
upper <- t(tables[[2]]) / scale
correlation <- cov2cor(tables[[3]])
rule <- GenzBretz(maxpts = as.integer(arguments[4]), abseps = 0, releps = 0)
set.seed(1)
seconds <- numeric(3)
for (i in seq_along(seconds)) {
  seconds[i] <- system.time(
    found <- vapply(seq_len(ncol(lower)), function(unit) {
      pmvnorm(lower[, unit], upper[, unit], corr = correlation, algorithm = rule, keepAttr = FALSE)
    }, numeric(1))
  )[["elapsed"]]
}
cat(median(seconds), format(log(found), digits = 12), "\n")
