# Times `expression`, which must give a log-likelihood, and prints one line of JSON.
report <- function(expression) {
  seconds <- system.time(loglik <- expression)[["elapsed"]]
  peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  megabytes <- as.numeric(gsub("[^0-9]", "", peak)) / 1024
  cat(sprintf('\n{"seconds": %f, "megabytes": %f, "loglik": %.8f}\n', seconds, megabytes, loglik))
}
