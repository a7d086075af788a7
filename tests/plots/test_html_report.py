"""The report holds the result's own words and numbers, as text, in one small file."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.page import html
from pymc_vbdiag.page.html import html_report
from tests.planted import edited, planted
from tests.plots.planted_modes import with_modes
from tests.result.saved.make import FOLDER


class Page(HTMLParser):
    """The `tags` of a page with their attributes, and its `rows` as pairs of text and classes."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.rows, self.cell = [], [], None
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])
        self.cell = dict(attrs).get("class", "") if tag in ("td", "th") else None

    def handle_data(self, data):
        if self.cell is not None:
            self.rows[-1].append((data, self.cell))
        self.cell = None

    def texts(self, first):
        return next([text for text, _ in row] for row in self.rows if row[0][0] == first)

    def marked(self, first, mark):
        row = next(row for row in self.rows if row[0][0] == first)
        return [text for text, classes in row if mark in classes]

    def images(self):
        sources = [attrs["src"] for tag, attrs in self.tags if tag == "img"]
        return [ElementTree.fromstring(base64.b64decode(one.split(",")[1])) for one in sources]


@pytest.fixture
def without_plots(monkeypatch):
    """Spare the drawing, which takes most of a report's time."""
    monkeypatch.setattr(html, "main_figures", lambda result, elements: [])


def saved(name):
    return az.from_netcdf(FOLDER / f"format1_{name}.nc", engine="h5netcdf")


@pytest.mark.filterwarnings("error::UserWarning")
def test_one_file_in_which_labels_are_text_and_that_leaves_pyplot_alone(tmp_path, figures):
    names = ["<script>a</script>", "größe & $\\no$ 東京\x01"]
    advice = f"Wrong for {names[0]}.\nTry `f({names[0]!r})`."
    result = edited(
        planted([1.0, 0.0], 1.0, names=names),
        diagnostics=lambda group: group.assign_attrs(advice=advice),
    )
    settings = dict(plt.rcParams)
    report = html_report(result, tmp_path / "check.html")
    assert not plt.get_fignums() and dict(plt.rcParams) == settings

    text = (tmp_path / "check.html").read_text("utf-8")
    assert text == report.page and report._repr_html_() in text
    page = Page(text)
    assert ("meta", {"charset": "utf-8"}) in page.tags
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    assert "<code>f(&#39;&lt;script&gt;a&lt;/script&gt;&#39;)</code>" in text
    assert not re.search(r"https?:|url\(|@import", text)
    assert page.texts(f"x[{names[1]}]")[1] == "ok"
    assert len(page.images()) == 3
    for image in page.images():
        assert f"x[{names[0]}]" in (words := "".join(image.itertext())) and names[1][:-1] in words


def test_no_style_reaches_the_notebook(without_plots):
    shown = html_report(planted([1.0], 1.0))._repr_html_()
    rules = re.sub(r"@media print \{", "", re.search("<style>(.*)</style>", shown, re.S)[1])
    selectors = ",".join(re.findall(r"([^{}]+)\{", rules)).split(",")
    assert {selector.split()[0] for selector in selectors} == {".vbdiag-report"}
    assert not {"html", "head", "body"} & {tag for tag, _ in Page(shown).tags}


def test_faults_and_doubts_are_marked_where_they_are(without_plots):
    result = planted([1.0, 0.0, 0.0, 0.1], [1.0, 2.0, 1.0, 1.0], reliable=[True] * 3 + [False])
    page = Page(html_report(result).page)
    assert page.marked("x[0]", "fault") == ["shifted", "1.00"]
    assert page.marked("x[1]", "fault") == ["too narrow", "2.00"]
    assert page.marked("x[2]", "fault") == page.marked("x[2]", "doubt") == []
    assert page.marked("x[3]", "doubt")[:4] == page.texts("x[3]")[1:5]


@pytest.mark.parametrize(
    ("shift", "reliable", "tone"), [(0.0, True, "ok"), (0.0, False, "doubt"), (1.0, True, "fault")]
)
def test_only_a_settled_fit_looks_fine(shift, reliable, tone, without_plots):
    assert f'vb-tone-{tone}">' in html_report(planted([shift], 1.0, reliable=reliable)).page


def test_a_long_table_is_cut_but_keeps_the_worst_and_every_variable(without_plots):
    shift = np.r_[np.full(300, 1.0), np.zeros(200)]
    shift[250] = 9.0
    result = edited(planted(shift, 1.0), diagnostics=lambda own: own.assign_attrs(advice="Off."))
    page = Page(html_report(pm_vbdiag.derive(result, last=lambda d: d["x"].isel(k=-1))).page)
    labels = [row[0][0] for row in page.rows if len(row) == len(page.rows[-1])]
    assert labels[:2] == ["parameter", "x[250]"] and labels[-1] == "last" and len(labels) == 102
    counts = dict(zip(page.texts("variable"), page.texts("x"), strict=True))
    assert (counts["elements"], counts["shifted"], counts["ok"]) == ("500", "300", "200")


def test_without_a_fit_the_unreliable_rows_are_not_cut_off(without_plots):
    result = edited(
        planted(np.full(200, np.nan), np.nan, reliable=np.arange(200) != 150),
        flags=None,
        approximation=None,
        diagnostics=lambda group: group.drop_vars("flag"),
    )
    page = Page(html_report(result).page)
    assert page.texts("parameter")[:4] == ["parameter", "reliable", "mean", "sd"]
    assert page.marked("x[150]", "doubt")[0] == "no"


def test_modes_are_listed_by_their_shares_where_they_differ(without_plots):
    page = Page(html_report(with_modes([0.3, 0.7])).page)
    assert page.texts("mode")[3:] == ["x[0]", "x[1]"]
    assert [row[1][0] for row in page.rows[1:3]] == ["70%", "30%"]
    assert page.texts("0")[2] == "0.4%" and float(page.texts("0")[3].split("±")[0]) == -3


def test_a_result_that_is_all_nan():
    def lost(group):
        return group * np.nan

    result = planted([np.nan] * 2, np.nan, reliable=False)
    page = Page(html_report(edited(result, posterior=lost, statistics=lost, quantiles=lost)).page)
    assert page.texts("x[0]")[1:] == ["unknown", "no", *["\N{EN DASH}"] * 9]
    assert len(page.images()) == 3


@pytest.mark.parametrize("name", ["pymc5", "pymc6"])
def test_a_result_of_an_earlier_release(name, without_plots):
    page = Page(html_report(saved(name)).page)
    assert page.texts("x[é]")[1:3] == ["too narrow", "yes"]
    assert float(page.texts("x[é]")[3]) == pytest.approx(-2, abs=0.03)


def test_a_quantile_with_a_larger_error_has_fewer_digits_than_the_mean(without_plots):
    def located(group):
        group["x"].loc[["mean", "5%"]] = [[1894.34567], [1892.71234]]
        return group

    def rougher(group):
        group["x"].loc["mcse"] = 0.3
        return group

    page = Page(
        html_report(edited(planted([0.0], 1.0), statistics=located, quantiles=rougher)).page
    )
    mean, _, low = page.texts("x[0]")[3:6]
    assert mean.startswith("1894.3") and low.startswith("1892.7") and len(low) < len(mean) < 9


def test_bad_input_writes_nothing(tmp_path):
    with pytest.raises(TypeError, match=r"result of pymc_vbdiag\.check"):
        html_report("result", tmp_path / "check.html")
    with pytest.raises(TypeError, match="`path`"):
        html_report(planted([1.0], 1.0), True)
    assert not list(tmp_path.iterdir())
