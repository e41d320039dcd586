# Wooldridge's dynamic probit on wagepan, from the file to the standard errors.
suppressMessages(library(glmmTMB))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
data <- data[order(data$nr, data$year), ]
data$lag <- c(NA, head(data$union, -1))
data$first <- ave(data$union, data$nr, FUN = function(own) own[1])
for (year in 1981:1987) data[[paste0("m", year)]] <- rep(data$married[data$year == year], each = 8)
fit <- glmmTMB(
  union ~ lag + married + factor(year) + first + m1981 + m1982 + m1983 + m1984 + m1985 + m1986 +
    m1987 + (1 | nr),
  data[data$year > 1980, ], binomial("probit")
)
lag <- coef(summary(fit))$cond["lag", ]
cat(sprintf('{"lag": %f, "std_error": %f}\n', lag[1], lag[2]))
