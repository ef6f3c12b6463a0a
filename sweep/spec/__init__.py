"""Spec files and keywords, checked and turned into a study."""
