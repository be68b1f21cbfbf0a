# Arguments: a CSV file, a formula and a family; and "sparse" for REML with a sparse design.
suppressMessages(library(glmmTMB))
source("report.R")
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
report(function() {
  fit <- glmmTMB(as.formula(given[2]), data, family = get(given[3])(),
    REML = length(given) > 3, sparseX = c(cond = length(given) > 3))
  vcov(fit)
  as.numeric(logLik(fit))
})
