"""report.html, in a browser."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from runs import table
from selenium import webdriver

from mtcpd_torch.evaluation import figures, statistics

LABEL = "</title></h1><img src=x onerror=alert(1)><script>document.title=1</script> & $x^{$"


@pytest.fixture
def browser():
    driver = shutil.which("chromedriver")
    if driver is None:
        pytest.skip("this needs Chromium and its chromedriver")
    options = webdriver.ChromeOptions()
    for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "disable-gpu"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def test_a_job_and_its_multirun_show_their_results_and_keep_text_as_text(command, browser):
    layer = ["+custom.mine._target_=mtcpd_torch.ChannelEstimator", "+custom.mine.rank=1,3"]
    command("-m", *layer, "estimators=[auto,none]", f"label='{LABEL}'")

    def each(selector, value="e.innerText"):
        return browser.execute_script(
            f"return [...document.querySelectorAll('{selector}')].map(e => {value})"
        )

    job = Path("out/+custom.mine.rank=3")
    for folder, jobs in ((job, 1), (job.parent, 2)):
        alone = shutil.copy(folder / "report.html", f"alone-{jobs}.html")
        browser.get(Path(alone).resolve().as_uri())
        assert [browser.title] == each("h1") == [LABEL]
        assert each("script") == browser.get_log("browser") == []
        assert each("img", "e.naturalWidth > 500 && e.clientWidth > 200") == [True] * 8
        assert each("html", "e.scrollWidth <= e.clientWidth") == [True]
        assert all("seed: 0" in text for text in each("pre", "e.textContent"))
        lines, rows = each("#summary tbody tr"), table(job)
        assert len(lines) == jobs * len(rows)
        for line, row in zip(lines[-6:], rows, strict=True):
            value, low, high = (float(row[f"nmse_db{end}"]) for end in ("", "_low", "_high"))
            assert f"{value:.2f} {low:.2f} to {high:.2f}" in line
        auto, _, mine = (float(row["nmse_db"]) for row in rows[-3:])
        assert f"{mine - auto:+.2f}" in each("#paired tbody tr")[-1]


def test_the_report_explains_itself_and_shows_nothing_empty(command):
    command("dataset.ue_antennas=1", "estimators=[auto,genie,cpd-2]")
    page = Path("out/report.html").read_text()
    assert "10 links from random plane waves, with 2 x 4 antennas and 32 subcarriers" in page
    assert page.count("<dt>") == 3
    assert "no bound" in page
    assert "one stream" in page
    assert "two streams" not in page


def test_no_text_covers_the_points_of_the_time_plot():
    rows = [
        {"estimator": name, "snr_db": snr, "nmse_db": -snr, "seconds_per_realization": 1 + place}
        for place, name in enumerate("abcdefgh")
        for snr in range(9)
    ]
    figure = figures.accuracy_against_time(rows, "")
    figure.draw_without_rendering()
    assert not figure.axes[0].texts
    assert not figure.legends[0].get_window_extent().overlaps(figure.axes[0].get_window_extent())


def test_pairing_removes_the_spread_of_the_links():
    errors = np.random.default_rng(0).lognormal(0, 2, 50)
    paired = statistics.paired(errors / 2, errors)
    assert paired.difference_db == pytest.approx([-3.0103] * 3, abs=1e-4)
    assert paired.ahead == 1


def test_one_snr_gets_a_named_bar_per_estimator():
    rows = [{"estimator": name, "snr_db": 0, "rank": rank} for name, rank in (("a", 2), ("b", 5))]
    (axes,) = figures.plot(rows, "rank", "Rank", "").axes
    assert [bar.get_width() for bar in axes.patches] == [2, 5]
    assert [text.get_text() for text in axes.get_yticklabels()] == ["a", "b"]
