# Arguments: a CSV file, a formula and a family.
suppressMessages(library(glmmTMB))
source("report.R")
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
report({
  fit <- glmmTMB(as.formula(given[2]), data, family = get(given[3])())
  vcov(fit)
  as.numeric(logLik(fit))
})
