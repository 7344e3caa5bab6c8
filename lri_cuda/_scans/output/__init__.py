"""Everything that is written: tables, response maps and reports."""
