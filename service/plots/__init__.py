"""Charts of a fitted model or a finished job, each defined once as a Vega-Lite specification."""
