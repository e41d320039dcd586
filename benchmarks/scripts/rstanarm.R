# A random-effects probit: FILE OUTCOME REGRESSORS UNIT DRAWS PRIORS.
suppressMessages(library(rstanarm))
given <- commandArgs(trailingOnly = TRUE)
names <- strsplit(given[3], " + ", fixed = TRUE)[[1]]
scales <- jsonlite::fromJSON(given[6])
# Units' equal rows as binomial counts, which is its fastest form.
data <- read.csv(given[1])
data <- aggregate(cbind(yes = data[[given[2]]], no = 1 - data[[given[2]]]), data[c(given[4], names)], sum)
tune <- 400
fit <- stan_glmer(
  as.formula(sprintf("cbind(yes, no) ~ %s + (1 | %s)", given[3], given[4])), data, binomial("probit"),
  prior = normal(0, unlist(scales[names])), prior_intercept = normal(0, scales$level),
  prior_covariance = decov(scale = scales$sigma), adapt_delta = 0.8,
  chains = 2, cores = 2, warmup = tune, iter = tune + as.integer(given[5]), seed = 1, refresh = 0
)
draws <- as.array(fit)
variance <- grep("^Sigma", dimnames(draws)[[3]], value = TRUE)
draws[, , variance] <- sqrt(draws[, , variance])
shared <- draws[, , c(names, variance)]
cat(jsonlite::toJSON(list(
  seconds = max(rowSums(rstan::get_elapsed_time(fit$stanfit))),
  ess = min(apply(draws[, , c("(Intercept)", names, variance)], 3, rstan::ess_bulk)),
  means = unname(apply(shared, 3, mean)), sds = unname(apply(shared, 3, sd)), tune = tune
), auto_unbox = TRUE, digits = NA), "\n")
