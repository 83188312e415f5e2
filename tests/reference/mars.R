# Writes mars.json. Run from this directory: Rscript mars.R
suppressMessages(library(earth))
set.seed(2)
n <- 200
# Friedman's (1991) test function. Only x1 to x5 matter. Each column is a shuffled grid, so no ties.
truth <- function(d) with(d, 10 * sin(pi * x1 * x2) + 20 * (x3 - 0.5)^2 + 10 * x4 + 5 * x5)
d <- as.data.frame(setNames(replicate(7, sample(n) / n, simplify = FALSE), paste0("x", 1:7)))
noisy <- replicate(8, round(truth(d) + rnorm(n), 2))
# The test makes the same points: a Weyl sequence, which fills the cube evenly.
new <- as.data.frame(setNames(lapply(sqrt(c(2, 3, 5, 7, 11, 13, 17)), function(s) (1:2000 * s) %% 1), names(d)))
error <- function(y, degree) mean((predict(earth(d, y, degree = degree), new) - truth(new))^2)
exact_case <- function(model, ...) {
  fit <- earth(d, noisy[, 1], ...)
  list(model = c(list(type = "mars", formula = "y ~ ."), model), term = rownames(fit$coefficients),
    estimate = c(fit$coefficients), rss = fit$rss, gcv = fit$gcv, rsq = fit$rsq, grsq = fit$grsq,
    gcv_by_size = fit$gcv.per.subset, n_subsets = as.list(evimp(fit)[, "nsubsets"]))
}
exact <- list(
  pruned = exact_case(list(max_terms = 13), nk = 13),
  whole = exact_case(list(max_terms = 11, prune = FALSE), nk = 11, pmethod = "none"),
  short = exact_case(list(max_terms = 13, max_kept_terms = 6, knot_penalty = 4), nk = 13, nprune = 6, penalty = 4),
  spans = exact_case(list(max_terms = 11, min_span = 11, end_span = 35), nk = 11, minspan = 11, endspan = 35),
  threshold = exact_case(list(threshold = 0.03), thresh = 0.03))
jsonlite::write_json(list(data = d, responses = t(noisy), exact = exact,
  errors = list(apply(noisy, 2, error, 1), apply(noisy, 2, error, 2))),
  "mars.json", dataframe = "columns", digits = I(10), auto_unbox = TRUE)
