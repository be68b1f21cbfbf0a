# Arguments: a CSV file, the name of a template, and a folder to compile it in.
suppressMessages(library(TMB))
source("report.R")
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
name <- given[2]
invisible(file.copy(paste0(name, ".cpp"), given[3]))
setwd(given[3])
invisible(compile(paste0(name, ".cpp"), "-O2", framework = "TMBad"))
dyn.load(dynlib(name))
report(function() {
  model <- if (name == "normal_dhglm") {
    groups <- numeric(max(data$g) + 1)
    inputs <- list(y = data$y, X = model.matrix(~ x1 + x2 + x3 + x4, data), x1 = data$x1, g = data$g)
    start <- list(beta = numeric(5), gamma = numeric(2), log_var = c(-1, -1), v = groups, b = groups)
    MakeADFun(inputs, start, random = c("v", "b"), DLL = name, silent = TRUE)
  } else {
    start <- list(gamma = 0, log_var = -2, z = 1, b = numeric(nrow(data)))
    MakeADFun(list(y = data$y), start, random = "b", DLL = name, silent = TRUE)
  }
  optimum <- nlminb(model$par, model$fn, model$gr)
  sdreport(model, ignore.parm.uncertainty = TRUE, skip.delta.method = TRUE)
  -optimum$objective
})
