# Argument: a CSV file of the motorcycle data.
suppressMessages(library(mgcv))
source("report.R")
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
report(function() {
  fit <- gam(list(accel ~ s(times, k = 20), ~ s(times)), data = data, family = gaulss())
  as.numeric(logLik(fit))
})
