"""What is built on the agents. Only `cli` and the package itself import from here."""
