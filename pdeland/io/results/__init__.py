"""What `pdeland solve` writes: tables, fields, a summary and a report."""
