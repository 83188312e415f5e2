# Writes beta.json: Rscript tests/reference/beta.R
library(betareg)
data(GasolineYield)
data(FoodExpenditure)
food <- with(FoodExpenditure, data.frame(y = food / income, income, persons, w = 1 + seq_along(food) %% 3))
gasoline <- with(GasolineYield, data.frame(y = yield, temp, batch = paste0("b", letters[batch])))
sets <- list(food = food, gasoline = gasoline)

one <- function(set, formula, link, weights = NULL) {
  d <- sets[[set]]
  d$prior <- if (is.null(weights)) 1 else d[[weights]]
  m <- betareg(as.formula(formula), d, weights = prior, link = link, link.phi = "log", fstol = 1e-12)
  model <- list(formula = formula, link = link)
  model$weights <- weights
  list(set = set, model = model, estimate = unname(coef(m)), std_error = unname(sqrt(diag(vcov(m)))),
    sandwich = unname(sqrt(diag(sandwich::sandwich(m)))), log_likelihood = m$loglik,
    pearson = unname(residuals(m, "pearson")), quantile = unname(residuals(m, "quantile")))
}
cases <- c(
  lapply(c("logit", "probit", "cloglog", "loglog", "cauchit"), one, set = "food", formula = "y ~ income + persons | persons"),
  list(
    one("gasoline", "y ~ batch + temp", "logit"),
    one("gasoline", "y ~ batch + temp | temp", "loglog"),
    one("food", "y ~ income + offset(persons / 10) | offset(log(persons))", "logit"),
    one("food", "y ~ income | persons", "logit", "w")
  )
)
jsonlite::write_json(list(sets = lapply(sets, as.list), cases = cases), "tests/reference/beta.json",
  digits = 11, auto_unbox = TRUE)
