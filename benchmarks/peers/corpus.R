# Arguments: a CSV file, a JSON file with the levels of its factors, and a call on the table d.
suppressMessages(for (name in c("lme4", "glmmTMB", "nlme", "mgcv", "survival", "metafor")) {
  library(name, character.only = TRUE)
})
source("report.R")
given <- commandArgs(trailingOnly = TRUE)
factors <- jsonlite::fromJSON(given[2], simplifyDataFrame = FALSE)
types <- if (length(factors)) sapply(factors, function(each) "character") else NA
d <- read.csv(given[1], check.names = FALSE, colClasses = types)
for (name in names(factors)) {
  d[[name]] <- factor(d[[name]], factors[[name]]$levels, ordered = factors[[name]]$ordered)
}
# glmmTMB takes its times and places as factors.
if (grepl("^glmmTMB.*(ar1|ou|exp)\\(", given[3])) {
  d$pos <- if (is.numeric(d$pos)) numFactor(d$pos) else numFactor(d$x, d$y)
  for (name in intersect(c("row", "group"), names(d))) d[[name]] <- factor(d[[name]])
}
call <- str2lang(given[3])
report(function() {
  fit <- suppressMessages(suppressWarnings(eval(call)))
  suppressWarnings(vcov(fit))
  as.numeric(logLik(fit))
})
