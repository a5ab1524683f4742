# Writes r_values.json. Run it from this folder with sandwich, gmm, plm and jsonlite installed.
suppressMessages({library(sandwich); library(gmm); library(plm)})
table <- function(b, v) list(estimates = unname(b), errors = unname(sqrt(diag(v))))
values <- list()

macro <- read.csv("../../sample_data/macro.csv")
line <- lm(infl ~ unemp + tbilrate, macro)
kernels <- c(bartlett = "Bartlett", parzen = "Parzen", quadratic_spectral = "Quadratic Spectral",
             truncated = "Truncated", tukey_hanning = "Tukey-Hanning")
for (kernel in names(kernels)) for (rule in c("andrews", "newey_west")) for (white in 0:1) {
  if (rule == "newey_west" && kernel %in% c("truncated", "tukey_hanning")) next
  choose <- if (rule == "andrews") bwAndrews else bwNeweyWest
  width <- choose(line, kernel = kernels[[kernel]], weights = 1, prewhite = white)
  v <- kernHAC(line, kernel = kernels[[kernel]], bw = width, prewhite = white, adjust = FALSE, tol = 0)
  values$hac[[paste(kernel, rule, white)]] <- c(table(coef(line), v), bandwidth = width)
}

cigar <- read.csv("../../sample_data/cigar.csv")
demand <- lm(sales ~ price + ndi, cigar)
values$cluster <- table(coef(demand), vcovCL(demand, ~state, type = "HC1"))
values$two_way <- table(coef(demand), vcovCL(demand, ~state + year, type = "HC0", cadjust = FALSE))

mroz <- subset(read.csv("../../sample_data/mroz.csv"), hours > 0)
for (type in c("EL", "ET")) {
  fit <- gel(log(wage) ~ exper + educ, ~exper + motheduc + huseduc, type = type, data = mroz,
             tet0 = c(0, 0.02, 0.08), tol_lam = 1e-12, control = list(reltol = 1e-16, maxit = 5000))
  values[[tolower(type)]] <- list(estimates = unname(coef(fit)), lr = specTest(fit)$test[1, 1])
}

crime <- pdata.frame(read.csv("../../sample_data/crime.csv"), c("county", "year"))
for (model in c("onestep", "twosteps")) {
  fit <- pgmm(log(crmrte) ~ lag(log(crmrte), 1) + log(prbarr) | lag(log(crmrte), 2:99), crime,
              effect = "individual", model = model)
  v <- vcovHC(fit)
  values$panel[[model]] <- c(table(coef(fit), v), ar2 = unname(mtest(fit, 2, vcov = v)$statistic))
}

values$versions <- lapply(c(sandwich = "sandwich", gmm = "gmm", plm = "plm"),
                          function(name) as.character(packageVersion(name)))
jsonlite::write_json(values, "r_values.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
