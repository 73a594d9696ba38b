"""Named columns from text tables, workbooks and array files, as people save them."""

from pdeland.io.tables.reading import read_table
from pdeland.io.tables.table import Column, Table

__all__ = ["Column", "Table", "read_table"]
