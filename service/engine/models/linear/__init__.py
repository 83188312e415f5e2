"""What `gls`, `quantile` and `panel` share: a numeric response that is linear in one design."""
