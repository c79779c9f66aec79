"""Packages that only some tests need. They may be missing, but not in CI."""

import importlib
import os

import pytest


def extra(name):
    return importlib.import_module(name) if os.environ.get("CI") else pytest.importorskip(name)
