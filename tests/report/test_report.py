import base64
import io
import json
from html.parser import HTMLParser
from pathlib import Path

import pytest
from matplotlib.image import imread

import rua_jax as rua
from rua_jax.report.answers import answer, chance
from rua_jax.report.plots import pictures
from tests import studies

MARKUP = '<script>alert("x")</script> & $a^$ {{ 7 * 7 }} </pre><img src=x>'


class Parsed(HTMLParser):
    """The tags, and the text of each section."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.section = [], {"": ""}, ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self.section = dict(attributes)["id"]
            self.texts[self.section] = ""

    def handle_data(self, data):
        self.texts[self.section] += data


def report_of(rua_command, folder, g):
    tables = {"title": MARKUP, "model": {"file": "model.py", "limit_state": "g"}}
    tables["inputs"] = {MARKUP: {"distribution": "Normal", "mean": 0, "std": 1}}
    studies.write_study(folder, tables | {"failure": {"method": "FORM"}})
    (folder / "model.py").write_text(f"def g(x):\n    x = x[{MARKUP!r}]\n    return {g}\n")
    status = rua_command("run", "study.toml")[0]
    return status, Parsed((folder / "results" / "report.html").read_text("utf-8"))


def test_a_report_leads_with_the_answer_holds_everything_and_keeps_text_as_text(
    rua_command, tmp_path
):
    status, page = report_of(rua_command, tmp_path, "3 - x")
    assert status == 0
    assert list(page.texts) == ["", "answer", "warnings", "tables", "plots", "provenance"]
    assert "roughly 0.00135 (about 1 in 740), for a reliability index of 3." in page.texts["answer"]
    assert all(MARKUP in page.texts[part] for part in ("", "tables", "provenance"))
    summary = json.loads((tmp_path / "results" / "summary.json").read_text())
    assert summary["model"]["sha256"] in page.texts["provenance"]

    links = [value for _, own in page.tags for key, value in own.items() if key in ("src", "href")]
    (picture,) = (link.removeprefix("data:image/png;base64,") for link in links)
    assert imread(io.BytesIO(base64.b64decode(picture)))[..., :3].std() > 0.05
    assert "script" not in dict(page.tags)
    shown = Parsed(rua.load("results/result.nc")._repr_html_())
    assert MARKUP in shown.texts[""] and not {"script", "img"} & dict(shown.tags).keys()


def test_the_report_of_a_failed_analysis_says_so_first_and_gives_no_number(rua_command, tmp_path):
    status, page = report_of(rua_command, tmp_path, "x * float('nan')")
    assert status == 3 and page.texts["answer"].strip().startswith("NOT OK")
    assert "NaN" in page.texts["warnings"] and "beta" not in page.texts["tables"]
    assert not any(map(str.isdigit, page.texts["answer"])) and "plots" not in page.texts


@pytest.mark.parametrize(
    ("pf", "words"),
    [
        (0, "0"),
        (1, "1"),
        (0.25, "0.25 (about 1 in 4)"),
        (0.16, "0.16 (about 1 in 6.2)"),
        (3e-7, "3e-07 (about 1 in 3,300,000)"),
    ],
)
def test_a_chance_in_words(pf, words):
    assert chance(pf) == words


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("monte_carlo", "is 0.0293 (about 1 in 34), for a reliability index of 1.89. Its 95 %"),
        ("subset_given", "Given what was seen"),
        ("sampling", "With 90 % probability it lies between 0.0351 and 0.176"),
        ("double_loop", "between 0.0005 and 0.107 (about 1 in 9.3). Allowing for error"),
        ("niss", "the true range may be wider"),
        ("moment_lp_times", "by time 5 is between 0.000946 and 0.0687"),
        ("calibrate", "from 30 specimens. With 95 % probability each, x.mean is between -0.261"),
        ("calibrate_modes", "2 separate solutions"),
        ("comparison", "at 51 %. Its lead is within the sampling error"),
        ("design", "(size = 1.822) costs 1.822. By an independent check, pf has a 95 % limit"),
        ("gradient", "x.std matters most: raising it by 0.01, or 1 %, raises pf by about 4.8 %"),
        ("failure_modes", "The component that fails most often is up."),
        ("output_bounds", "of down stay within 0.001742 to 4.855"),
        ("pinching", "knowing x better"),
        ("sobol", "For sum, x matters most: it has a part in 91 %"),
    ],
)
def test_each_kind_of_result_has_its_words(name, words):
    assert words in answer(rua.load(Path(__file__).parents[1] / "io" / "format_1" / f"{name}.nc"))


def test_bounds_name_the_support_that_they_assume():
    inputs = rua.Inputs({"a": rua.Moments(mean=0, std=1)})
    found = rua.failure_bounds(lambda x: 2 - x["a"], inputs, rua.MomentLP(reach=6), throw=False)
    assert answer(found).startswith("If a stays within [-6, 6], which was assumed, the prob")


def test_a_plot_that_fails_costs_only_itself():
    sound = rua.load(Path(__file__).parents[1] / "io" / "format_1" / "form.nc")._plots()
    with pytest.warns(RuntimeWarning, match="could not be drawn"):
        drawn, (note,) = pictures([{"broken": lambda: 1 / 0}, sound], True)
    assert [picture.name for picture in drawn] == ["importance"] and "ZeroDivisionError" in note
