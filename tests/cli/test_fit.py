import argparse
import json
import os
import subprocess

import pytest

from service.analyses.core.examples import CHALLENGER, CHALLENGER_FIT
from service.cli import fit
from service.data import FileOptions
from service.engine.base.errors import InputError
from service.engine.base.limits import DEFAULT_LIMITS
from tests.server import command
from tests.support import analyse

ROWS = zip(*CHALLENGER.values(), strict=True)
CSV = "temperature;failure\n" + "".join(f"{heat};{failure}\n" for heat, failure in ROWS)
MODEL = ("failure ~ temperature", "--family", "binomial")


@pytest.fixture
def printed(tmp_path):
    def run(*words, content=CSV):
        path = tmp_path / "data"
        path.write_text(content, encoding="utf-8")
        parser = argparse.ArgumentParser()
        fit.add_arguments(parser)
        return fit.answer(parser.parse_args([str(path), *words]), DEFAULT_LIMITS).decode()

    return run


def run_command(*words):
    arguments = command("fit", *words)
    env = {key: value for key, value in os.environ.items() if not key.startswith("GLM_")}
    return subprocess.run(
        arguments, input=CSV, env=env, capture_output=True, text=True, check=False
    )


def test_the_summary_from_standard_input():
    done = run_command("-", *MODEL)
    assert (done.returncode, done.stderr) == (0, "")
    (slope,) = [line.split() for line in done.stdout.splitlines() if line.startswith("temperature")]
    # Dalal, Fowlkes and Hoadley (1989).
    assert [float(cell) for cell in slope[1:3]] == pytest.approx([-0.2322, 0.1082], abs=1e-4)
    assert "Residual deviance: 20.315 on 21 degrees of freedom" in done.stdout


def test_an_error_is_one_line(tmp_path):
    done = run_command(str(tmp_path / "absent\n.csv"), *MODEL)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert "No such file" in done.stderr


def test_json_is_the_services_answer(printed):
    flags = ("--json", "--level", "0.9", "--exponentiate")
    expected = analyse("fit", **CHALLENGER_FIT, level=0.9, exponentiate=True)
    assert json.loads(printed(*MODEL, *flags)) == expected


def test_ratios_say_which_scale_their_standard_error_is_on(printed):
    lines = printed(*MODEL, "--exponentiate").splitlines()
    (slope,) = [line.split() for line in lines if line.startswith("temperature")]
    assert [float(cell) for cell in slope[1:3]] == pytest.approx([0.7928, 0.1082], abs=1e-4)
    assert "Std. Error (log scale)" in lines[lines.index("Coefficients:") + 1]
    assert "log scale" not in printed(*MODEL)


def test_a_chart_is_written_beside_the_summary(printed, tmp_path):
    path = tmp_path / "chart.json"
    flags = ("--plot", "coefficients", str(path), "--plot-options", '{"theme": "dark"}')
    assert printed(*MODEL, "--exponentiate", *flags) == printed(*MODEL, "--exponentiate")
    assert "Odds ratio" in path.read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "refusal"),
    [
        (("--plot", "roc", "roc.pdf"), "ends in .svg"),
        (("--plot", "rocc", "roc.svg"), "Did you mean 'roc'"),
        (("--plot", "roc", "absent/roc.json"), "Cannot write absent/roc.json"),
        (("--report", "report.html", "--group-by", "failure"), "one model"),
    ],
)
def test_a_picture_that_cannot_be_written(printed, tmp_path, monkeypatch, words, refusal):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=refusal):
        printed(*MODEL, *words)


@pytest.mark.system
def test_the_report_and_an_image_are_written(tmp_path):
    report, chart = tmp_path / "report.html", tmp_path / "roc.png"
    done = run_command("-", *MODEL, "--report", str(report), "--plot", "roc", str(chart))
    assert (done.returncode, done.stderr) == (0, "")
    assert "failure ~ temperature" in report.read_text("utf-8")
    assert chart.read_bytes().startswith(b"\x89PNG")


def test_another_analysis(printed, tmp_path):
    (tmp_path / "new.csv").write_text("temperature\n31\n")
    words = (*MODEL, "--analysis", "predict", "--new-data", str(tmp_path / "new.csv"))
    assert "0.9996" in printed(*words)
    header, row = printed(*words, "--csv", "--options", '{"scale": "link"}').splitlines()
    link = dict(zip(header.split(","), row.split(","), strict=True))['"fit"']
    assert float(link) == pytest.approx(15.0429 - 0.23216 * 31, abs=1e-3)
    with pytest.raises(InputError, match="Did you mean 'predict'"):
        printed(*MODEL, "--analysis", "predikt")


def test_warnings_are_shown_and_names_cannot_steer_the_terminal(printed):
    content = "Title,\ny,g\n1,a\n2,a\n3,b\x1b[2J\u202e\n5,b\x1b[2J\u202e\nNA,a\n"
    text = printed("y ~ g", content=content)
    assert "gb\\x1b[2J\\u202e" in text
    assert "\x1b" not in text
    assert "Warning (dropped_rows)" in text
    assert "Warning (skipped_rows)" in text


def test_every_file_option_has_a_flag():
    assert set(fit._FILE_FLAGS) == set(FileOptions.model_fields)


def test_each_group_is_printed(printed):
    text = printed("y ~ x", "--group-by", "g", content="g,x,y\na,1,1\na,2,3\na,3,4\nb,1,\n")
    first, second = text.split("== g = b ==")
    assert "== g = a ==\nCoefficients:" in first
    assert "1.5000" in first
    assert "Error (no_rows)" in second
    assert "groups_failed" in second
