"""The Bellman operator, and the methods that solve or evaluate a model with it."""
