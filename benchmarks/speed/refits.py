"""Work that refits a model many times: the bootstrap, leave-one-out, profiles, jobs."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression

import service
from benchmarks.speed import r
from benchmarks.speed.fits import coefficients
from benchmarks.speed.problems import make
from benchmarks.speed.race import AGREEMENT, OURS, Row, Timed, duration, gap, loosest, race, versus
from benchmarks.speed.servers import Client, encode, serving
from service.analyses.core.catalogue import Call, analyses
from service.engine.resampling.population import find_population

PROBLEM = make("binomial", 1000, 10)
BODY = {"data": PROBLEM.data, "model": PROBLEM.model}
DESIGN = PROBLEM.with_intercept()
REPLICATES = 2000


def _statsmodels(rows):
    return sm.GLM(PROBLEM.response[rows], DESIGN[rows], sm.families.Binomial()).fit().params


def bootstrap() -> Iterator[Row]:
    """The loop refits the very resamples that the service draws, so its replicates must agree."""
    body = BODY | {"replicates": REPLICATES, "seed": 1}
    problem = Call(analyses()["bootstrap"], body).context.problem
    counts = find_population(problem).with_replacement(1, range(REPLICATES))
    resamples = [np.repeat(np.arange(1000), row.astype(np.int64)) for row in counts]
    encoded = encode(body)
    r.load(PROBLEM.data)
    refit = (
        "function(d, i) glm.fit(cbind(1, as.matrix(d[i, -1])), d$y[i], family = binomial())$coef"
    )

    def loop():
        return np.array([_statsmodels(rows) for rows in resamples]).std(axis=0, ddof=1)

    with serving() as client:

        def ours():
            return [row["std_error"] for row in client.call("/v1/bootstrap", encoded)["intervals"]]

        times = race({OURS: ours, "statsmodels loop": loop})
    # R draws other resamples, so only its fit to the data itself can be compared.
    boot = r.evaluate(f"boot::boot(d, {refit}, {REPLICATES})$t0")
    if gap(boot.answer, _statsmodels(slice(None))) <= AGREEMENT:
        times["R boot"] = boot.seconds
    work = "Bootstrap of a 1,000 × 10 logit, 2,000 replicates, BCa, over HTTP"
    yield versus(work, times, {"statsmodels loop": 50})


def leave_one_out() -> Iterator[Row]:
    def ours():
        return service.analyse("cross-validation", **BODY, method="leave_one_out")["predictions"][
            "fit"
        ]

    def loop():
        rows = np.arange(1000)
        return [1 / (1 + np.exp(-DESIGN[row] @ _statsmodels(rows != row))) for row in rows]

    times = race({OURS: ours, "statsmodels loop": loop})
    yield versus("Leave-one-out of that model", times, {"statsmodels loop": 50})


def profiles() -> Iterator[Row]:
    def ours():
        rows = service.analyse("intervals", **BODY)["intervals"]
        return [row[end] for end in ("conf_low", "conf_high") for row in rows]

    r.load(PROBLEM.data)
    confint = r.contestant("confint(glm(y ~ ., binomial(), d))")
    # R interpolates its profile with a spline, which is good to about four digits.
    times = race({OURS: ours, "R confint": confint}, agreement=1e-4)
    yield versus("Profile intervals of that model", times, {"R confint": 10})


def _job(client: Client, body: dict, field: str) -> Timed:
    """A bootstrap from its submission to its result, and this field of each interval."""
    encoded, began = encode(body), time.perf_counter()
    path = "/v1/jobs/" + client.call("/v1/jobs/bootstrap", encoded)["id"]
    while client.call(path)["status"] in ("queued", "running"):
        time.sleep(0.1)
    rows = client.call(f"{path}/result")["intervals"]
    return Timed(time.perf_counter() - began, [row[field] for row in rows])


def long_bootstrap() -> Iterator[Row]:
    """The loop refits the service's first 50 resamples, which the answers are compared on, and its
    time is scaled up to 1,000."""
    problem, tried = make("binomial", 100_000, 16), 50
    body = {"data": problem.data, "model": problem.model, "seed": 1}
    population = find_population(Call(analyses()["bootstrap"], body).context.problem)
    counts = population.with_replacement(1, range(tried)).astype(np.int64)
    x, y = np.ascontiguousarray(problem.columns.T), problem.response

    def loop(tolerance: float):
        model = LogisticRegression(C=np.inf, tol=tolerance, max_iter=1000)
        resamples = (np.repeat(np.arange(len(y)), row) for row in counts)
        return np.std([coefficients(model, x[rows], y[rows]) for rows in resamples], 0, ddof=1)

    with serving() as client:
        few = _job(client, body | {"replicates": tried}, "std_error").answer

        def whole() -> Timed:
            return Timed(_job(client, body | {"replicates": 1000}, "std_error").seconds, few)

        times = race({OURS: whole, "scikit-learn loop": loosest(loop, few)})
    times |= {name: times[name] * 1000 / tried for name in times.keys() - {OURS}}
    work = "Bootstrap of a 100,000 × 16 logit, 1,000 replicates, BCa, as a job"
    yield versus(work, times, {"scikit-learn loop": 40})


def _machine_gain() -> float:
    """How much more work two unrelated processes get through than one: the most a job can gain."""
    script = (
        "import time, service; from service.engine.base.threads import set_thread_count;"
        "from benchmarks.speed.problems import make; set_thread_count(1);"
        "p = make('binomial', 50_000, 10); model = {**p.model, 'link': 'probit'};"
        "began = time.perf_counter();"
        "service.analyse('bootstrap', data=p.data, model=model, replicates=200);"
        "print(time.perf_counter() - began)"
    )

    def slowest(count: int) -> float:
        command, alone = [sys.executable, "-c", script], {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        running = [
            subprocess.Popen(command, stdout=subprocess.PIPE, env=alone) for _ in range(count)
        ]
        return max(float(process.communicate()[0]) for process in running)

    return 2 * slowest(1) / slowest(2)


def workers() -> Iterator[Row]:
    problem = make("binomial", 50_000, 10)
    model = {**problem.model, "link": "probit"}

    def job(count: int, replicates: int) -> Timed:
        body = {"data": problem.data, "model": model, "replicates": replicates, "seed": 1}
        with serving(job_workers=count) as client:
            _job(client, body | {"replicates": 20}, "conf_low")  # starts its process, and no pool
            return _job(client, body, "conf_low")

    one, two = job(1, 10_000), job(2, 10_000)
    ratio = one.seconds / two.seconds
    yield Row(
        "A bootstrap job (probit, 50,000 × 10, 10,000 replicates) on two workers",
        f"**{duration(two.seconds)}**; one worker {duration(one.seconds)} ({ratio:.2f}×); "
        f"two unrelated processes gain {_machine_gain():.2f}× here",
        "1.7× one worker",
        ratio >= 1.7 and one.answer == two.answer,
    )
