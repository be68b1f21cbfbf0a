# Times `run`, which must give a log-likelihood, and prints one line of JSON. A run of under 25
# seconds is repeated, and one of under a second five times; "again" is the median of the repeats.
report <- function(run) {
  timed <- function() {
    began <- Sys.time()
    loglik <<- run()
    as.numeric(Sys.time() - began, units = "secs")
  }
  loglik <- NA
  seconds <- timed()
  again <- if (seconds < 25) median(replicate(if (seconds < 1) 5 else 1, timed())) else seconds
  peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  megabytes <- as.numeric(gsub("[^0-9]", "", peak)) / 1024
  cat(sprintf(
    '\n{"seconds": %f, "again": %f, "megabytes": %f, "loglik": %.8f}\n',
    seconds, again, megabytes, loglik
  ))
}
