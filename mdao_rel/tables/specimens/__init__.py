"""Test results from a table whose columns are not known beforehand."""
