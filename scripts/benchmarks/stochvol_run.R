# Runs stochvol for univariate.py, under jaxvol's default priors, and prints the seconds taken.
# Arguments: file of returns, model (sv, sv-t, sv-leverage or default), draws, burn-in, file for the parameter draws.
# "default" is the t-leverage model with all of stochvol's own defaults.
suppressMessages(library(stochvol))
arguments <- commandArgs(trailingOnly = TRUE)
returns <- scan(arguments[1], quiet = TRUE)
model <- arguments[2]
priors <- specify_priors(
  mu = sv_normal(0, 100),
  phi = sv_beta(5, 1.5),
  sigma2 = sv_gamma(0.5, 0.5),
  nu = if (model == "sv-t") sv_exponential(0.1) else sv_infinity(),
  rho = if (model == "sv-leverage") sv_beta(4, 4) else sv_constant(0)
)
set.seed(1)
if (model == "default") {
  cat(system.time(result <- svtlsample(returns, quiet = TRUE))[["elapsed"]], "\n")
  write.table(as.matrix(para(result))[, c("mu", "phi", "sigma", "nu", "rho")], arguments[5], row.names = FALSE, col.names = FALSE)
  quit()
}
seconds <- system.time(suppressWarnings(suppressMessages(
  result <- svsample(
    returns,
    draws = as.integer(arguments[3]), burnin = as.integer(arguments[4]), priorspec = priors,
    keeptime = "last", quiet = TRUE,
    # Only with leverage does the uncorrected sampler miss the posterior by a visible amount.
    expert = list(correct_model_misspecification = model == "sv-leverage")
  )
)))[["elapsed"]]
kept <- c("mu", "phi", "sigma", if (model == "sv-t") "nu", if (model == "sv-leverage") "rho")
write.table(as.matrix(para(result))[, kept], arguments[5], row.names = FALSE, col.names = FALSE)
cat(seconds, "\n")
