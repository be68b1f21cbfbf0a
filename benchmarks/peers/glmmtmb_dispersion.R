# Arguments: a CSV file, and hlik's equations for y and phi. glmmTMB has no tags, so they are dropped.
suppressMessages(library(glmmTMB))
source("report.R")
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
lines <- strsplit(gsub("|p|", "|", given[2], fixed = TRUE), "; phi ")[[1]]
report(function() {
  fit <- glmmTMB(as.formula(lines[1]), data, dispformula = as.formula(lines[2]))
  vcov(fit)
  as.numeric(logLik(fit))
})
