"""The report's page and its pictures."""
