// Compiled and never run. check.py adds a line for every route, model type and result of a job.
import createClient from "openapi-fetch";
import type { components, paths } from "./glm.js";

type Schemas = components["schemas"];
declare function is<T>(value: T): void;
const api = createClient<paths>();
const params = { path: { id: "x" } };
const { data: result } = await api.GET("/v1/jobs/{id}/result", { params });
const { data: predicted } = await api.POST("/v1/predict", { body: { model_id: "x", keep: ["key"] } });
if (!result || !predicted) throw new Error();

const { fit, key } = predicted.predictions;
is<number | null>(Array.isArray(fit) ? fit[0] : fit["a class"][0]);

const chart = await api.GET("/v1/models/{id}/plots/{name}.{format}", {
  params: { path: { id: "x", name: "fitted", format: "json" } },
});
chart.data?.description;

// The types still refuse what is wrong.
// @ts-expect-error
await api.POST("/v1/fit", { body: { model: { formula: "y ~ x", family: "binomal" } } });
// @ts-expect-error
is<Schemas["OrdinalSpec"]>({ formula: "y ~ x" });
// @ts-expect-error
is<string>(predicted);
// @ts-expect-error
is<Schemas["FitResult"]>(result);
