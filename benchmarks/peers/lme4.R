# Arguments: a CSV file and a formula; and for Poisson refits, a CSV file with a response a column.
suppressMessages(library(lme4))
source("report.R")
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
if (length(given) == 2) {
  data <- transform(data, service = factor(service), dept = factor(dept))
  report({
    fit <- lmer(as.formula(given[2]), data)
    vcov(fit)
    as.numeric(logLik(fit))
  })
} else {
  fit <- glmer(as.formula(given[2]), data, family = poisson)
  responses <- read.csv(given[3])
  report(mean(sapply(responses, function(y) suppressWarnings(as.numeric(logLik(refit(fit, y)))))))
}
