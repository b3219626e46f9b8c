import re
from pathlib import Path

import pytest
from config_tables import MARK, PAGE, tables, titled_sections

from sdprecon.config.bundled import bundled_configs
from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.runs.problem.stages import plan_stages

ROOT = Path(__file__).parents[2]


def test_the_config_page_is_true_to_the_schema():
    assert PAGE.read_text().partition(MARK)[2] == tables(), "run tests/project/config_tables.py"


def test_every_key_has_a_meaning():
    for section, title in titled_sections():
        assert [
            key for key, field in section.model_fields.items() if not field.description
        ] == [], title


def test_the_config_pages_example_runs_auto(tmp_path):
    (tmp_path / "example.yaml").write_text(
        re.search(r"```yaml\n(.*?)```", PAGE.read_text(), re.S)[1]
    )
    request = load_request(tmp_path / "example.yaml")
    assert [step.name for step in plan_stages(request, request.config.scanner.layout())] == ["auto"]


@pytest.mark.parametrize("name", bundled_configs())
def test_a_bundled_config_has_parameters_for_all_its_stages(name):
    request = load_request(name)
    steps = plan_stages(request, request.config.scanner.layout())
    assert all(step.has_row or step.name == "osem" for step in steps)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)


def anchors(page):
    """The anchors that GitHub makes of a page's headings. A repeated one gets a number."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    repeats = [slugs[:n].count(slug) for n, slug in enumerate(slugs)]
    return {f"{slug}-{n}" if n else slug for slug, n in zip(slugs, repeats, strict=True)}


def test_links_lead_to_files_and_headings():
    links = [
        (page.name, page.parent / (target or page.name), anchor)
        for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
        for target, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)[^)]*\)", prose(page))
    ]
    assert any(anchor for _, _, anchor in links)
    broken = [
        f"{name}: {target.name}#{anchor}"
        for name, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken, "\n".join(broken)


def test_the_manual_stays_short():
    """The evidence in docs/validation/ is not counted."""
    pages = ROOT.glob("docs/*.md")
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) < 32_000


def test_the_stand_ins_have_the_beta_and_the_scan_of_the_clinical_configs(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from reproduction import stand_in

    for name in stand_in.CONFIGS.values():
        changes = as_changes(stand_in.scan_settings("bed 4") | stand_in.prior_settings())
        config, own = load_request(name).config, load_request(name, None, changes).config
        assert (own.input, own.prior) == (config.input, config.prior)
