# Rscript glmmtmb.R data.csv "formula" family
suppressMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
seconds <- system.time(
  fit <- glmmTMB(as.formula(arguments[2]), data, family = arguments[3])
)[["elapsed"]]
cat(sprintf('{"seconds": %f, "loglik": %.6f}\n', seconds, logLik(fit)))
