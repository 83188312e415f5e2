"""One module an analysis: its request, its result and `run`. A module that defines `ANALYSIS`
gets a route, a job route and an OpenAPI entry from that one declaration.
"""
