# The workloads in R: Rscript peers.R WORKLOAD FILE REPLICATES. Prints one JSON object.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
replicates <- as.integer(arguments[3])
n <- nrow(data)

rate_bootstrap <- function() {
  columns <- cbind(1, data$x)
  treated <- data$x > 0.5
  y <- data$y
  offset <- log(data$exposure)
  family <- poisson()
  family$aic <- function(...) NA  # Not needed, and slow.
  ratio <- function(counts, start) {
    used <- !treated & counts > 0
    fitted <- glm.fit(columns[used, ], y[used], counts[used], start = start,
                      offset = offset[used], family = family)$coefficients
    weights <- counts * treated
    c(sum(weights * y) / sum(weights * exp(offset + columns %*% fitted)), fitted)
  }
  whole <- ratio(rep(1, n), NULL)
  effects <- replicate(replicates, ratio(tabulate(sample.int(n, n, TRUE), n), whole[-1])[1])
  c(effect = whole[[1]], spread = sd(effects))
}

cox_bootstrap <- function() {
  beta <- function(rows, start) {
    drawn <- data[rows[data$x[rows] < 0], ]
    coef(coxph(Surv(y, event) ~ x + tt(x), drawn, ties = "exact", init = start, y = FALSE,
               tt = function(x, t, ...) x * pmax(0, t - 364)))
  }
  whole <- beta(seq_len(n), c(0, 0))
  betas <- replicate(replicates, beta(sample.int(n, n, TRUE), whole)[[1]])
  c(beta = whole[[1]], spread = sd(betas))
}

cox_fit <- function() {
  c(beta = coef(coxph(Surv(y, event) ~ x, data[data$x <= 0.5, ], ties = "exact"))[[1]])
}

run <- get(arguments[1])
timed <- function() {
  set.seed(0)
  started <- Sys.time()
  answers <<- run()
  as.numeric(Sys.time() - started, units = "secs")
}
first <- timed()
# R compiles nothing, so a long run is not repeated.
warm <- if (first > 10) first else median(replicate(max(3, min(20, round(3 / first))), timed()))
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE))) / 1024
cat(sprintf('{"first": %g, "warm": %g, "megabytes": %g, "answers": {%s}}\n', first, warm, peak,
            paste(sprintf('"%s": %.12g', names(answers), answers), collapse = ", ")))
