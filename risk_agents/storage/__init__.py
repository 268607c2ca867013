"""The saved format, and all that opens the files and pickles of earlier releases. It knows no agent."""
