# R's coxph, answering as contender.py does. Arguments: a CSV file, the formula, the ties.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1], colClasses = "numeric")
model <- as.formula(arguments[2])
invisible(coxph(Surv(time, status) ~ age, lung))
invisible(gc())
input <- file("stdin", "r")
cat("ready\n")
while (length(line <- readLines(input, 1))) {
  started <- Sys.time()
  for (i in seq_len(as.integer(line))) coxph(model, table, ties = arguments[3])
  cat(as.numeric(Sys.time() - started, units = "secs") / as.integer(line), "\n")
}
