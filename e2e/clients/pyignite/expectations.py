"""A pytest plugin that holds pyignite's suite to `expected-failures.txt`.

A listed test that passes fails the run, as does an entry that matches no test, so the list cannot go stale.
"""

import re
from pathlib import Path

import pytest
from _pytest.config import Config

from launcher import LAUNCH_FAILED

LIST = Path(__file__).with_name("expected-failures.txt")


def read_list() -> dict[str, str]:
    """From each entry to the heading above it, which is the reason that it fails."""
    entries: dict[str, str] = {}
    reason = ""
    for line in LIST.read_text().splitlines():
        if line.startswith("["):
            reason = line.strip("[]")
        elif line and not line.startswith("#"):
            entries[line] = reason
    return entries


def pytest_collection_modifyitems(config: Config, items: list[pytest.Item]) -> None:
    is_whole_suite = not config.getoption("file_or_dir") and not config.getoption("keyword")
    for entry, reason in read_list().items():
        pattern = re.compile(".*".join(map(re.escape, entry.split("*"))))
        listed = [item for item in items if pattern.fullmatch(item.nodeid)]
        if is_whole_suite and not listed:
            raise pytest.UsageError(f"{LIST.name} lists {entry}, which matches no test")
        for item in listed:
            item.add_marker(pytest.mark.xfail(reason=reason, strict=True))


def pytest_collection_finish() -> None:
    """Lets a test fail as soon as its server has. The suite by itself would wait a minute for each."""
    from tests import util

    has_started = util.check_server_started

    def has_started_or_raise(idx: int = 1) -> bool:
        for log in util.get_log_files(idx):
            if (text := Path(log).read_text()).startswith(LAUNCH_FAILED):
                raise RuntimeError(text)
        return bool(has_started(idx))

    util.check_server_started = has_started_or_raise
