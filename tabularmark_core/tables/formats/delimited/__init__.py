"""CSV and its relatives, from spreadsheets to the unloads of warehouses."""
