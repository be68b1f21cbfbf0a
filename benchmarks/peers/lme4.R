# Arguments: a CSV file, a formula, and "ML" or "REML". For Poisson refits, the last is a CSV file
# with a response in each column.
suppressMessages(library(lme4))
source("report.R")
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
if (given[3] %in% c("ML", "REML")) {
  report(function() {
    fit <- lmer(as.formula(given[2]), data, REML = given[3] == "REML")
    vcov(fit)
    as.numeric(logLik(fit))
  })
} else {
  fit <- glmer(as.formula(given[2]), data, family = poisson)
  responses <- read.csv(given[3])
  report(function() {
    mean(sapply(responses, function(y) suppressWarnings(as.numeric(logLik(refit(fit, y))))))
  })
}
