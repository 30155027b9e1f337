# Writes colon.csv and rotterdam.csv from R's survival package.
# From the repository's root:  Rscript data/export.R

library(survival)

# Adds os, ttp and pfs in years. A death is a PFS event only when it falls on the last day
# of recurrence follow-up: nobody looked for a recurrence between that day and a later death.
with_endpoints <- function(patients, death_day, died, recurrence_day, recurred) {
  cbind(patients, data.frame(
    os = death_day / 365.25,
    os_event = died,
    ttp = recurrence_day / 365.25,
    ttp_event = recurred,
    pfs = recurrence_day / 365.25,
    pfs_event = as.integer(recurred == 1 | (died == 1 & death_day == recurrence_day))
  ))
}

# Seventeen digits, so that the file gives back the very same doubles.
write_table <- function(patients, name) {
  for (time in c("os", "ttp", "pfs")) patients[[time]] <- sprintf("%.17g", patients[[time]])
  write.csv(patients, file.path("data", name), row.names = FALSE, quote = FALSE, na = "")
}

deaths <- colon[colon$etype == 2, ]
recurrences <- colon[colon$etype == 1, ]
stopifnot(deaths$id == recurrences$id)
patients <- deaths[setdiff(names(colon), c("time", "status", "etype"))]
patients$trt <- as.integer(patients$rx == "Lev+5FU")
write_table(
  with_endpoints(patients, deaths$time, deaths$status, recurrences$time, recurrences$status),
  "colon.csv"
)

write_table(
  with(rotterdam, with_endpoints(rotterdam, dtime, death, rtime, recur)),
  "rotterdam.csv"
)
