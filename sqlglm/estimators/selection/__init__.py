"""This package chooses links, terms and penalties, and cross-validates (Zheng, Li and Yang 2024, section 3)."""
