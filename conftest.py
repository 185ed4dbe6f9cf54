"""Let the tests run on an image that has only PyTorch's usual companions, such as a GPU's."""

import re

import pytest

_OPTIONAL = "hydra|omegaconf|yaml|h5py|tqdm|sionna|tensorly|hdf5storage|hatchling|selenium|triton"


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Skip a file that imports one of those packages where it is missing."""
    report = yield
    if report.failed and (
        found := re.search(f"No module named '({_OPTIONAL})'", report.longreprtext)
    ):
        report.outcome = "skipped"
        report.longrepr = (str(collector.path), 0, f"{found[1]} is not installed")
    return report
