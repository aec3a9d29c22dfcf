# Runs factorstochvol for multivariate.py, and prints the seconds taken.
# Arguments: file of returns, factors, draws, burn-in, file for the loadings' draws.
suppressMessages(library(factorstochvol))
arguments <- commandArgs(trailingOnly = TRUE)
returns <- as.matrix(read.table(arguments[1]))
set.seed(1)
seconds <- system.time(
  result <- fsvsample(
    returns,
    factors = as.integer(arguments[2]), draws = as.integer(arguments[3]), burnin = as.integer(arguments[4]),
    restrict = "upper", priorfacloadtype = "normal", priorfacload = 1, runningstore = 0, quiet = TRUE
  )
)[["elapsed"]]
write.table(t(matrix(result$facload, ncol = dim(result$facload)[3])), arguments[5], row.names = FALSE, col.names = FALSE)
cat(seconds, "\n")
