# The same peer in R: Rscript plumber.R PORT
library(plumber)
fit <- function(req) {
  table <- coef(summary(glm(as.formula(req$body$model$formula), binomial(), as.data.frame(req$body$data))))
  list(coefficients = data.frame(term = rownames(table), estimate = table[, 1], std_error = table[, 2]))
}
pr() |>
  pr_post("/v1/fit", fit, serializer = serializer_json(digits = NA)) |>
  pr_run(host = "127.0.0.1", port = as.integer(commandArgs(TRUE)[1]), docs = FALSE)
