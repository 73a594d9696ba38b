"""Named columns from text tables, workbooks and array files, as people save them."""

from pdeland.readings.tables.table import Column, Table
from pdeland.readings.tables.table_reader import read_table

__all__ = ["Column", "Table", "read_table"]
