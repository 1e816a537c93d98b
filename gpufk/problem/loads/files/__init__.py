"""From the text of a file to the numbers of a record or a table, with errors that name the line."""
