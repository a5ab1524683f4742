# Fit one workload with fixest, and print the slopes: Rscript fixest.R FIT FILE.
library(fixest)
arguments <- commandArgs(trailingOnly = TRUE)
setFixest_nthreads(0)
setFixest_notes(FALSE)
data.table::setDTthreads(0)
rows <- data.table::fread(arguments[2])

# Without its small-sample factors, and with singletons kept, its errors are ours.
plain <- ssc(K.adj = FALSE, G.adj = FALSE)
fit <- switch(arguments[1],
  absorb = feols(y ~ x1 + x2 | worker + firm + year | w ~ z1 + z2, rows,
                 cluster = "firm", ssc = plain, fixef.rm = "none"),
  poisson = fepois(count ~ x1 + x2 | worker + firm + year, rows, cluster = "firm", ssc = plain),
  census = feols(lwage ~ 1 | yob + state |
                   educ ~ i(qob, i.yob, ref = 1) + i(qob, i.state, ref = 1, ref2 = 1),
                 rows, vcov = "hetero", ssc = plain)
)
cat("names", sub("^fit_", "", names(coef(fit))), "\n")
cat("estimates", sprintf("%.15g", coef(fit)), "\n")
cat("errors", sprintf("%.15g", se(fit)), "\n")
