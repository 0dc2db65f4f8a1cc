"""Times: the formats that they are written in, and the calendars that number weeks."""
