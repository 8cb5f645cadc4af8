"""Expressions: parsing, derivatives and code generation."""
