# lavaan's three-stage estimates for three outcomes in three years of wagepan.
#   Rscript wagepan.R wagepan.csv > wagepan.json   the reference values
#   Rscript wagepan.R wagepan.csv time             the restricted fit's median seconds and chi-square
# The CSV is bayespanel.examples.wagepan(), with a row for each man and year.
# lavaan leaves a row out of a polyserial correlation if its density is below 1.5e-8, as happens to
# extreme wages in 1985. wagepan_clipped.json has no such rows: its CSV has lwage clipped to [0, 3.5].
suppressMessages(library(lavaan))
arguments <- commandArgs(trailingOnly = TRUE)
long <- read.csv(arguments[1])
long$workload <- (long$hours >= 2080) + (long$hours > 2080)
years <- 1985:1987
outcomes <- c("union", "lwage", "workload")
long <- long[long$year %in% years, c("nr", "year", "educ", "black", "married", outcomes)]
wide <- reshape(long, direction = "wide", idvar = "nr", timevar = "year", sep = "_",
                v.names = c("married", outcomes))
at <- function(name, year) paste0(name, "_", year)
responses <- as.vector(outer(outcomes, years, at))
regressors <- c("educ", "black", at("married", years))

# A restricted parameter's name in the syntax is its label's parts, joined by dots.
syntax <- character()
add <- function(...) syntax <<- c(syntax, sprintf(...))
for (k in seq_along(outcomes)) {
  y <- outcomes[k]
  own <- at(y, years)
  add("effect_%s =~ 1 * %s", y, own)
  for (x in c("educ", "black")) add("%s ~ beta.%s.%s * %s", own, y, x, x)
  for (year in years) {
    slopes <- ifelse(years == year, sprintf("beta.%s.married", y), "0")
    add("%s ~ %s * %s", at(y, year), slopes, at("married", years))
  }
  for (other in outcomes[seq_len(k)]) {
    add("effect_%s ~~ effect_covariance.%s.%s * effect_%s", y, y, other, other)
    fixed <- y == other && y != "lwage"
    shock <- if (fixed) "1" else sprintf("shock_covariance.%s.%s", y, other)
    add("%s ~~ %s * %s", own, shock, at(other, years))
  }
}
add("%s | beta.union.Intercept * t1", at("union", years))
add("%s ~ beta.lwage.Intercept * 1", at("lwage", years))
add("%s | cut.workload.1 * t1 + cut.workload.2 * t2", at("workload", years))

restricted_fit <- function() {
  lavaan(paste(syntax, collapse = "\n"), wide, ordered = responses[!startsWith(responses, "lwage")],
         estimator = "WLS", conditional.x = TRUE, parameterization = "theta", meanstructure = TRUE,
         baseline = FALSE)
}
fit <- restricted_fit()
stopifnot(lavInspect(fit, "converged"))
test <- lavInspect(fit, "test")[[1]]
if (identical(arguments[2], "time")) {
  seconds <- replicate(3, system.time(restricted_fit())[["elapsed"]])
  cat(median(seconds), format(test$stat, digits = 12), "\n")
  quit()
}

entries <- function(labels, estimates, errors) {
  # A binary outcome's intercept is minus its threshold.
  signs <- ifelse(grepl("^beta\\[union.*Intercept", labels), -1, 1)
  list(estimates = as.list(setNames(signs * estimates, labels)),
       std_errors = as.list(setNames(errors, labels)))
}

shown <- function(name) sub("_", "@", name)
reduced_label <- function(name) {
  parts <- shown(strsplit(name, "~~|~|\\|")[[1]])
  if (grepl("~~", name)) {
    if (parts[1] == parts[2]) return(sprintf("variance[%s]", parts[1]))
    parts <- parts[order(-match(parts, shown(responses)))]
    return(sprintf("covariance[%s, %s]", parts[1], parts[2]))
  }
  if (grepl("^workload.*\\|", name)) return(sprintf("cut[%s, %s]", parts[1], sub("t", "", parts[2])))
  sprintf("beta[%s, %s]", parts[1], if (parts[2] %in% shown(regressors)) parts[2] else "Intercept")
}
observed <- lavInspect(fit, "wls.obs")
labels <- vapply(names(observed), reduced_label, "")
# Among the sample statistics, a metric outcome's intercept is stored like a threshold.
signs <- ifelse(grepl("^beta\\[lwage.*Intercept", labels), -1, 1)
errors <- sqrt(diag(lavInspect(fit, "gamma")) / nrow(wide))

table <- parameterEstimates(fit)
table <- table[table$label != "" & !duplicated(table$label), ]
cat(jsonlite::toJSON(list(
  versions = list(R = as.character(getRversion()), lavaan = as.character(packageVersion("lavaan"))),
  n_units = nrow(wide),
  unrestricted = entries(labels, signs * as.numeric(observed), errors),
  restricted = c(
    entries(sub("^(\\w+)\\.(\\w+)\\.(\\w+)$", "\\1[\\2, \\3]", table$label), table$est, table$se),
    list(chi_square = test$stat, df = test$df)
  )
), auto_unbox = TRUE, digits = 10, pretty = TRUE), "\n", sep = "")
