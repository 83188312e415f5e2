"""The plain peer: FastAPI round statsmodels."""

import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()


class Body(BaseModel):
    data: dict[str, list[float]]
    model: dict[str, str]


@app.post("/v1/fit")
def fit(body: Body) -> dict[str, list[dict[str, str | float]]]:
    frame = pd.DataFrame(body.data)
    result = smf.glm(body.model["formula"], frame, family=sm.families.Binomial()).fit()
    rows = zip(result.params.index, result.params, result.bse, strict=True)
    return {"coefficients": [{"term": t, "estimate": b, "std_error": s} for t, b, s in rows]}
