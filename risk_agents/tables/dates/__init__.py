"""All parsing of dates and times, and the calendar that they lie on."""
