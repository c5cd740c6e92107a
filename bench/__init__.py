"""Measures tkhist beside stock PostgreSQL. docs/development.md describes each section."""
