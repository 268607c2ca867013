"""The user's labels, values and bins. The core needs these, and no file reader."""
