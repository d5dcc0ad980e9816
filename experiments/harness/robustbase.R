# Times one robustbase estimator for rivals.py. It reads row-major tables of doubles, and writes
# the first call's seconds, then each table's best warm seconds and covariance.
library(robustbase)

arguments <- commandArgs(trailingOnly = TRUE)
sizes <- setNames(as.list(as.numeric(arguments[4:8])), c("count", "n", "d", "repeats", "patience"))
n <- sizes$n
d <- sizes$d

estimate <- switch(arguments[1],
  covMcd = function(x) covMcd(x)$cov,
  # The reweighting keeps rows up to the 0.9 quantile, and leaves the correction to the caller.
  covOGK = function(x) covOGK(x, sigmamu = scaleTau2)$wcov * 0.9 / pchisq(qchisq(0.9, d), d + 2)
)

timed <- function(x) {
  set.seed(0)
  started <- Sys.time()
  covariance <- suppressWarnings(estimate(x))
  list(seconds = as.numeric(Sys.time() - started, units = "secs"), covariance = covariance)
}

input <- file(arguments[2], "rb")
results <- c()
for (index in seq_len(sizes$count)) {
  x <- matrix(readBin(input, "double", n * d), n, d, byrow = TRUE)
  if (index == 1) results <- timed(x)$seconds
  times <- c()
  while (length(times) < sizes$repeats && sum(times) < sizes$patience) {
    call <- timed(x)
    times <- c(times, call$seconds)
  }
  results <- c(results, min(times), call$covariance)
}
close(input)
writeBin(as.double(results), arguments[3])
