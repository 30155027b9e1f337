# R's coxph, answering as contender.py does. Its one argument is the clock.
library(survival)
on_cpu <- commandArgs(trailingOnly = TRUE)[1] == "cpu"
now <- function() if (on_cpu) sum(proc.time()[1:2]) else as.numeric(Sys.time())
invisible(coxph(Surv(time, status) ~ age, lung))
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  words <- strsplit(line, "\t")[[1]]
  if (length(words) > 1) {
    names <- strsplit(words[2], " ")[[1]]
    values <- readBin(words[1], "double", file.size(words[1]) / 8)
    table <- as.data.frame(matrix(values, ncol = length(names), dimnames = list(NULL, names)))
    model <- as.formula(words[3])
    ties <- words[4]
    rm(values)
    invisible(gc())
    cat("ready\n")
  } else {
    started <- now()
    for (i in seq_len(as.integer(line))) coxph(model, table, ties = ties)
    cat((now() - started) / as.integer(line), "\n")
  }
}
