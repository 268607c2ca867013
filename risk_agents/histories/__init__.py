"""Series: reading them, their dates and calendars, and their gaps."""
