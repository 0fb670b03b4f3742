"""The manual as a Sphinx site. `make docs` builds it."""
