"""Tables with a row for each place and time: their calendar, and the rows that they lack."""
