# ML with standard errors: FILE OUTCOME REGRESSORS UNIT TOOL LOGLIK ESTIMATES.
# Quadrature gets the fewest nodes that come within 0.01 of LOGLIK. For glmer that is judged at ESTIMATES:
# the scale of the effect, the intercept and the slopes.
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
tool <- given[5]
wanted <- as.numeric(given[6])
# Standardised columns, on which the optimisers do best.
x <- scale(model.matrix(as.formula(paste("~", given[3])), data)[, -1])
colnames(x) <- paste0("x", seq_len(ncol(x)))
data <- data.frame(x, y = data[[given[2]]], unit = factor(data[[given[4]]]))
formula <- as.formula(paste("y ~", paste(colnames(x), collapse = " + "), "+ (1 | unit)"))
nodes <- 1
if (tool == "glmmTMB") {
  suppressMessages(library(glmmTMB))
  # A second thread makes it slower on these data.
  fit <- function(...) glmmTMB(formula, data, binomial("probit"))
} else if (tool == "clmm") {
  suppressMessages(library(ordinal))
  data$y <- ordered(data$y)
  fit <- function(nodes) clmm(formula, data, nAGQ = nodes)
  for (nodes in 3:25) if (abs(logLik(fit(nodes)) - wanted) < 0.01) break
} else {
  suppressMessages(library(lme4))
  fit <- function(nodes, ...) {
    glmer(formula, data, binomial("probit"), glmerControl("bobyqa"), nAGQ = nodes, ...)
  }
  best <- as.numeric(strsplit(given[7], ",")[[1]])
  slopes <- best[-c(1, 2)]
  best <- c(best[1], best[2] + sum(slopes * attr(x, "scaled:center")), slopes * attr(x, "scaled:scale"))
  for (nodes in 5:40) if (abs(-fit(nodes, devFunOnly = TRUE)(best) / 2 - wanted) < 0.01) break
}
seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 15) {
  seconds <- c(seconds, system.time(vcov(found <- fit(nodes)))[["elapsed"]])
}
slopes <- coef(summary(found))
if (tool == "glmmTMB") slopes <- slopes$cond
cat(jsonlite::toJSON(list(
  seconds = median(seconds), loglik = as.numeric(logLik(found)), nodes = nodes,
  slopes = unname(slopes[colnames(x), 1] / attr(x, "scaled:scale"))
), auto_unbox = TRUE, digits = NA), "\n")
