// A call as curl, Python and R. The key is read from the environment, and never written out.

import { json, python, rString, shell } from "./quoting.js";

const KEY = "API_KEY";

const lines = (...items) => items.filter((item) => item !== false).join("\n");

export const SNIPPETS = {
  curl: (url, body, keyed) =>
    lines(
      `curl ${shell(url)} \\`,
      keyed && `  --header "Authorization: Bearer $${KEY}" \\`,
      "  --header 'Content-Type: application/json' \\",
      `  --data-raw ${shell(json(body))}`,
    ),

  python: (url, body, keyed) =>
    lines(
      keyed && "import os",
      "import requests",
      "",
      `body = ${python(body)}`,
      keyed && `headers = {"Authorization": "Bearer " + os.environ["${KEY}"]}`,
      `response = requests.post(${python(url)}, json=body${keyed ? ", headers=headers" : ""})`,
      "result = response.json()",
      "print(result)",
    ),

  r: (url, body, keyed) =>
    lines(
      "library(httr)",
      "",
      `body <- ${rString(json(body))}`,
      "response <- POST(",
      `  ${rString(url)},`,
      keyed && `  add_headers(Authorization = paste("Bearer", Sys.getenv("${KEY}"))),`,
      "  content_type_json(), body = body",
      ")",
      'result <- jsonlite::fromJSON(content(response, "text", encoding = "UTF-8"))',
      "print(result)",
    ),
};
