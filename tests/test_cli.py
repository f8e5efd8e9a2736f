import json
import os
import subprocess
import sys

import pytest

import ppl
from ppl.cli import main

MODEL = 'import ppl\nwith ppl.Model() as model:\n    ppl.Normal("y", ppl.Normal("均值 μ"), 1, observed=2)\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Save a model file and run the command on it, in this process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "argv", list(sys.argv))

    def run(source, *options, command="run"):
        (tmp_path / "my 模型.py").write_bytes(source if isinstance(source, bytes) else source.encode())
        return main([command, "my 模型.py", *options]), *capsys.readouterr()

    return run


def process(tmp_path, command, source=MODEL, **environment):
    (tmp_path / "my 模型.py").write_text(source, "utf-8-sig", newline="\r\n")
    line = [sys.executable, "-m", "ppl", command, tmp_path / "my 模型.py"]
    return subprocess.run(line, capture_output=True, env=os.environ | environment, encoding="utf-8")


def test_the_plan_goes_to_stderr_and_the_summary_to_stdout_even_on_an_ascii_console(tmp_path):
    done = process(tmp_path, "run", PYTHONIOENCODING="ascii")
    assert done.returncode == 0 and "conjugate" in done.stderr and "conjugate" not in done.stdout
    assert r"\u5747\u503c \u03bc" in done.stdout and "r_hat" in done.stdout


def test_explain_shows_the_plan_once(tmp_path):
    done = process(tmp_path, "explain", PYTHONIOENCODING="utf-8")
    assert done.returncode == 0 and (done.stdout + done.stderr).count("  conjugate  ") == 1


def test_a_long_array_is_folded_unless_asked_otherwise(run):
    source = 'import ppl\nwith ppl.Model() as model:\n    ppl.Normal("x", shape=30)\n'
    _, folded, _ = run(source, "--seed", "1")
    _, whole, _ = run(source, "--seed", "1", "--unfold")
    assert "x[29]" not in folded and "--unfold" in folded and "x[29]" in whole


@pytest.mark.parametrize(("option", "text"), [("--version", ppl.__version__), ("--help", "3 ran but did not")])
def test_the_command_describes_itself(option, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([option])
    assert text in " ".join(capsys.readouterr().out.split())


def test_json_is_alone_on_stdout_and_the_files_hold_the_same_run(run, tmp_path):
    options = "--draws 3000 --chains 2 --seed 1 --json --output fit.npz --report fit.html"
    code, out, _ = run(MODEL + "print('chatter')", *options.split())
    document, draws = json.loads(out, parse_constant=pytest.fail), ppl.load("fit.npz")["均值 μ"]
    assert code == 0 and document["converged"] and draws.shape == (2, 3000)
    assert document["summary"]["均值 μ"]["mean"] == pytest.approx(draws.mean())
    assert abs(draws.mean() - 1) < 4.5 * (0.5 / 6000) ** 0.5
    assert "均值 μ" in (tmp_path / "fit.html").read_text("utf-8")
    assert run(MODEL, *options.split()[:7])[1] == out


def test_a_run_that_did_not_converge_has_its_own_exit_code_and_still_a_summary(run):
    code, out, err = run(MODEL, "--method", "mh", "--draws", "10", "--tune", "0", "--seed", "1")
    assert code == 3 and "均值 μ" in out and "warning: " in err


def test_an_unknown_method_is_an_error(run):
    code, _, err = run(MODEL, "--method", "magic")
    assert code == 1 and "magic" in err and "nuts" in err


def test_a_bad_number_is_a_usage_error(run):
    with pytest.raises(SystemExit, match="2"):
        run(MODEL, "--draws", "0")


@pytest.mark.parametrize(
    "source",
    [
        *(("\ufeff" + MODEL).encode(encoding) for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")),
        ("# coding: gbk\n" + MODEL).encode("gbk"),
        MODEL.replace("\n", "\r\n").encode("utf-16"),
        MODEL.replace("\n", "\r").encode(),
    ],
    ids=range(7),
)
def test_a_file_is_read_as_it_was_saved(run, source):
    code, _, err = run(source, command="explain")
    assert code == 0 and "均值 μ" in err


@pytest.mark.parametrize("source", [MODEL.encode("gbk"), MODEL.encode("utf-16-le"), b"# coding: none\n", b"#\xe9\n"])
def test_an_unknown_encoding_is_not_guessed(run, source):
    code, _, err = run(source)
    assert code == 1 and "Save it as UTF-8" in err


def test_siblings_import_and_the_main_block_does_not_run(run, tmp_path):
    (tmp_path / "sibling_model.py").write_text(MODEL, "utf-8")
    source = "from sibling_model import model\nif __name__ == '__main__':\n    1 / 0\n"
    assert run(source, command="explain")[0] == 0


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('ppl.Normal("z", 0, -1)', "-1"),
        ('ppl.Normal("z", mu)', "NameError: name 'mu' is not defined\nCheck the spelling"),
        ('ppl.Normal("z", 0 1)', "SyntaxError"),
        ("open('absent.csv')", "working folder"),
        ("import json; json.loads('{')", "JSONDecodeError"),
        ("raise SystemExit(0)", "__main__"),
    ],
)
def test_a_mistake_shows_the_users_line_and_none_of_ours(run, line, words):
    code, out, err = run(f"{MODEL}    {line}\n".encode("utf-16"))
    assert code == 1 and not out and f"my 模型.py, line 4:\n    {line}\n" in err and words in err
    assert err.count(".py") == 1 and "Traceback" not in err


def test_a_mistake_in_a_sibling_shows_both_lines(run, tmp_path):
    (tmp_path / "sibling_data.py").write_text("\nrate = 1 / 0\n")
    err = run("import sibling_data")[2]
    assert "import sibling_data" in err and "sibling_data.py, line 2:\n    rate = 1 / 0" in err


@pytest.mark.parametrize(
    ("source", "words"),
    [("", "defines no `model`"), ("model = 3", "not a ppl.Model"), (MODEL.replace("as model", "as m"), "model = m")],
)
def test_a_file_without_a_model_is_told_how_to_get_one(run, source, words):
    code, _, err = run(source)
    assert code == 1 and words in err


def test_a_missing_file_is_an_error(tmp_path, capsys):
    assert main(["run", str(tmp_path / "absent.py")]) == 1 and "Cannot read" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--output", "absent/fit.npz"], "no folder"),
        (["--report", "."], "is a folder"),
        (["--output", "my 模型.py"], "destroy the model file"),
        (["--output", "fit", "--report", "./fit"], "its own path"),
    ],
)
def test_a_bad_output_path_is_refused_before_anything_runs(run, options, words):
    code, _, err = run("print('ran the file')", *options)
    assert code == 1 and words in err and "ran the file" not in err
