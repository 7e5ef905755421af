"""A pytest plugin that prints each failure at once, for runs that may be cut short."""

import os


def pytest_runtest_logreport(report):
    if report.failed and "PYTEST_XDIST_WORKER" not in os.environ:
        print(f"\nFAILED {report.nodeid}\n{report.longreprtext[-1500:]}\n", flush=True)
