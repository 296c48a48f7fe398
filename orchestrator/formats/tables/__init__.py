"""Tables as spreadsheets and scripts save them: CSV, TSV and plain columns."""
