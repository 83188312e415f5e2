"""Residuals, influence, goodness of fit and ROC curves."""
