"""For tools that look for this file. The metadata lives in pyproject.toml."""

from setuptools import setup

setup()
