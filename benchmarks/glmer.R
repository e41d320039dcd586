# Prints the median seconds of three fits with standard errors, and the log-likelihood.
suppressMessages(library(lme4))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
seconds <- numeric(3)
for (i in seq_along(seconds)) {
  seconds[i] <- system.time({
    fit <- glmer(union ~ married + educ + black + hisp + (1 | nr), data,
                 family = binomial("probit"), nAGQ = 25)
    vcov(fit)
  })[["elapsed"]]
}
cat(median(seconds), format(as.numeric(logLik(fit)), digits = 12), "\n")
