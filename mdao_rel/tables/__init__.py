"""The one reader of data files: CSV and xlsx as people keep them."""

from mdao_rel.tables.table import Table, read_table

__all__ = ["Table", "read_table"]
