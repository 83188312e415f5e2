"""Small data for the examples of the OpenAPI document."""

# The 23 shuttle launches before Challenger: Dalal, Fowlkes and Hoadley (1989), JASA 84, 945-957.
CHALLENGER = {
    "temperature": [
        *(66, 70, 69, 68, 67, 72, 73, 70, 57, 63, 70, 78),
        *(67, 53, 67, 75, 70, 81, 76, 79, 75, 76, 58),
    ],
    "failure": [0, 1, 0, 0, 0, 0, 0, 0, 1, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 1],
}
CHALLENGER_MODEL = {"formula": "failure ~ temperature", "family": "binomial"}
CHALLENGER_FIT = {"data": CHALLENGER, "model": CHALLENGER_MODEL}
