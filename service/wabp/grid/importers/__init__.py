"""Reads other tools' grid files. Each reader fills a Case, and `assemble` makes a Grid of it."""
