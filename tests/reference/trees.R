# Writes trees.json. Run from this directory: Rscript trees.R
suppressMessages({library(rpart); library(randomForest)})
set.seed(11)
n <- 240
d <- data.frame(x = round(runif(n), 6), z = round(rnorm(n), 6), k = sample(c(1, 2, 4, 8, 16), n, TRUE),
  g = sample(letters[1:6], n, TRUE), w = round(runif(n, 0.5, 2), 3), fold = rep_len(1:10, n))
signal <- 2 * (d$x > 0.4) + d$z * (d$k > 2) + 1.5 * (d$g %in% c("b", "e"))
d$y <- round(signal + rnorm(n, sd = 0.7), 3)
d$event <- ifelse(signal + rlogis(n, scale = 0.6) > 1.8, "yes", "no")
d$kind <- c("p", "q", "r")[max.col(cbind(4 * d$x, 2 + d$z, 1 + 2.5 * (d$g %in% c("a", "d"))) + rnorm(3 * n, sd = 0.6))]

tree_case <- function(formula, model = list(), ..., weighted = FALSE) {
  d$prior <- if (weighted) d$w else 1
  fit <- rpart(formula, d, weights = prior, control = rpart.control(..., xval = d$fold, maxsurrogate = 0))
  fitted <- as.matrix(predict(fit))
  list(model = c(list(formula = deparse(formula)), model, if (weighted) list(weights = "w")),
    table = unname(fit$cptable), importance = as.list(fit$variable.importance),
    sizes = sort(fit$frame$n[fit$frame$var == "<leaf>"]), fitted = unname(fitted[1:40, ncol(fitted)]))
}
trees <- list(
  regression = tree_case(y ~ x + z + k + g),
  weighted = tree_case(y ~ x + z + k + g, weighted = TRUE),
  shallow = tree_case(y ~ x + z + factor(k) + g, list(max_depth = 3, min_leaf = 12, cp = 0.001), maxdepth = 3, minbucket = 12, cp = 0.001),
  binary = tree_case(event ~ x + z + k + g),
  weighted_binary = tree_case(event ~ x + z + k + g, weighted = TRUE),
  classes = tree_case(kind ~ x + z + k + g),
  factor_only = tree_case(kind ~ g))

# Forests: the mean and standard deviation over seeds. `signal` is the true mean of y.
f <- transform(d, g = factor(g), event = factor(event), kind = factor(kind))
train <- 1:160
forest_case <- function(formula) {
  runs <- replicate(20, {
    fit <- randomForest(formula, f[train, ], ntree = 150, importance = TRUE)
    regression <- fit$type == "regression"
    held <- predict(fit, f[-train, ])
    c(oob_error = if (regression) fit$mse[150] else unname(fit$err.rate[150, 1]),
      test_error = if (regression) mean((held - signal[-train])^2) else mean(held != f[-train, all.vars(formula)[1]]),
      permutation = fit$importance[, ncol(fit$importance) - 1], impurity = fit$importance[, ncol(fit$importance)])
  })
  list(formula = deparse(formula), mean = as.list(rowMeans(runs)), sd = as.list(apply(runs, 1, sd)))
}
forests <- list(regression = forest_case(y ~ x + z + k + g), binary = forest_case(event ~ x + z + k + g),
  classes = forest_case(kind ~ x + z + k + g))
jsonlite::write_json(list(data = d, signal = signal, trees = trees, forests = forests), "trees.json",
  dataframe = "columns", auto_unbox = TRUE, digits = 11)
