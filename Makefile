# Every target sets up what it needs in .venv, from Python 3.11 or later alone.
PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml constraints.txt $(wildcard service/engine/numerics/kernel/*.[ch] service/data/*.c)

.PHONY: run test test-system lint openapi bench clean

run: .venv/.installed-run
	$(BIN)/glm-service serve $(ARGS)

test: .venv/.installed-test
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile $(ARGS)

# Needs Chromium and Node. To include PostgreSQL, with PgBouncer: .ci/postgres run make test-system
test-system: .venv/.installed-dev
	$(BIN)/pytest -m system $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/glm-service openapi | diff openapi/openapi.json - >/dev/null \
		|| { echo "openapi/openapi.json is out of date: run 'make openapi'"; exit 1; }

openapi: .venv/.installed-run
	$(BIN)/glm-service openapi > openapi/openapi.json

bench: .venv/.installed-bench
	$(BIN)/python -m compileall -q service
	$(BIN)/python -m benchmarks.run $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info service/engine/numerics/kernel/*.so service/data/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed-%: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt \
		--editable ".$(if $(filter run,$*),,[$*])"
	touch $@
