"""The examples of the README and the manual run, and print what their pages show."""

import re
import shutil

import pytest

from tests.manual import EXAMPLE, PAGES, make_flights, output_of

WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text(encoding="utf-8"))]
NUMBER = re.compile(r"-?\d[\d,]*\.\d+(?:e-?\d+)?")


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    make_flights(folder := tmp_path_factory.mktemp("flights"))
    return folder


def assert_alike(output, shown):
    """The words are the same. A number may differ by one in its last digit, or by the accuracy promise."""
    assert re.findall(r"[^\s-]+", NUMBER.sub("#", output)) == re.findall(r"[^\s-]+", NUMBER.sub("#", shown))
    for found, expected in zip(NUMBER.findall(output), NUMBER.findall(shown), strict=True):
        digits, _, exponent = expected.partition(".")[2].partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(digits))
        assert float(found.replace(",", "")) == pytest.approx(float(expected.replace(",", "")), 1e-4, 1.01 * last_digit)


@pytest.mark.xdist_group("docs")
@pytest.mark.filterwarnings("ignore:Separation")  # a rare carrier may have no late flight in the part used
@pytest.mark.filterwarnings("ignore:.* rows are left out")  # a cancelled flight has no response
@pytest.mark.filterwarnings("ignore:The estimates are approximate")  # MR and SMR are shown to be so
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
@pytest.mark.quick("README.md")
def test_the_examples_print_what_is_shown(page, originals, tmp_path):
    folder = shutil.copytree(originals, tmp_path / "flights")
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        output = output_of(example, folder)
        if example[3] is not None:
            assert example[3].strip()
            assert_alike(output, example[3])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"#+ (.+)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
